"""Draw paper_figures/published/ from the ledger, and write its figures into the README and the report: `make figures`.

Each table is called as its notebook calls it, but with a budget of zero and an empty store. It then shows only the
ledger's runs beside the paper's numbers.
"""

import io
import json
import re
import shutil
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

from summaries import summaries

from cobra.paper.catalog import TABLES, tables

ROOT = Path(__file__).parents[1]
TABLES_BY_PROFILE = {
    "fast": [*TABLES, "scoreboard", "attribution", "report"],
    "paper": ["table1"],
    "best": ["best"],
}
LEDGER = "../../../cobra/experiments/reporting/published/ledger.csv"
BLOCK = re.compile(r"(<!-- make figures: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def section(name: str, folder: Path) -> list[str]:
    """The paragraphs on one table: its notebook's title and question, links to its files, and what those show."""
    notebook = json.loads((ROOT / f"nbs/{name}.ipynb").read_bytes())
    heading, _, question, *_ = "".join(notebook["cells"][0]["source"]).splitlines()
    title = heading.lstrip("# ")
    files = sorted(folder.glob(f"{name}[._]*"))
    links = [f"[notebook](../../../nbs/{name}.ipynb)", *(f"[{path.name}]({path.name})" for path in files)]

    paragraphs = [f"## {title}", question, " · ".join(links)]
    for path in files:
        if path.suffix == ".md":
            _, _, without_title = path.read_text(encoding="utf-8").partition("\n\n")
            paragraphs.append(without_title.strip())
    return paragraphs + [f"![{title}]({path.name})" for path in files if path.suffix == ".png"]


def index(profile: str, names: Sequence[str], folder: Path) -> str:
    """The README of one profile's folder."""
    paragraphs = [
        f"# This package's results: profile `{profile}`",
        f"These are drawn from [the ledger]({LEDGER}) by `make figures`. A dash is a cell that we have not run.",
    ]
    for name in names:
        paragraphs += section(name, folder)
    return "\n\n".join(paragraphs) + "\n"


def draw(root: Path) -> None:
    """Replace the folder of each profile under `root`."""
    for profile, names in TABLES_BY_PROFILE.items():
        with TemporaryDirectory() as temporary, redirect_stdout(io.StringIO()):
            out_dir = Path(temporary, "out")
            parameters = {
                "profile": profile,
                "budget": 0,
                "device": "cpu",
                "out_dir": out_dir,
                "store": Path(temporary, "store"),
                "data_root": Path(temporary, "data"),
                "publishing": True,  # The CSV files then hold the ledger's runs, and not the user's.
            }
            for name in names:
                tables()[name].run(parameters)
            (out_dir / "README.md").write_text(index(profile, names, out_dir), encoding="utf-8")
            shutil.rmtree(root / profile, ignore_errors=True)
            shutil.copytree(out_dir, root / profile)


def pages_with_figures() -> dict[Path, str]:
    """The new text of the README and of the report. Only the passages between their markers change."""
    passages = summaries()

    def filled_block(block: re.Match[str]) -> str:
        opening, name, closing = block.groups()
        return f"{opening}\n{passages[name]}\n\n{closing}"

    readme = ROOT / "README.md"
    report = ROOT / "nbs/report.ipynb"
    notebook = json.loads(report.read_bytes())
    first_page = notebook["cells"][0]
    first_page["source"] = BLOCK.sub(filled_block, "".join(first_page["source"])).splitlines(keepends=True)
    return {
        readme: BLOCK.sub(filled_block, readme.read_text(encoding="utf-8")),
        report: json.dumps(notebook, indent=1, sort_keys=True, ensure_ascii=False) + "\n",
    }


if __name__ == "__main__":
    draw(ROOT / "paper_figures/published")
    for path, text in pages_with_figures().items():
        path.write_text(text, encoding="utf-8")
    print("Wrote paper_figures/published/, README.md and nbs/report.ipynb.")
