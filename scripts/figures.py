"""Draw paper_figures/published/ from the ledger, and write its figures into the README and the report: `make figures`.

Each table is called as its notebook calls it, with no budget and an empty store, which leaves it the ledger.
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

from cobra import paper

ROOT = Path(__file__).parents[1]
PROFILES = {
    "fast": [*paper.TABLES, "scoreboard", "attribution", "report"],
    "best": ["best"],
}
LEDGER = "../../../cobra/experiments/reporting/published/ledger.csv"
BLOCK = re.compile(r"(<!-- make figures: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def index(profile: str, names: Sequence[str], folder: Path) -> str:
    page = [
        f"# This package's results: profile `{profile}`",
        f"These are drawn from [the ledger]({LEDGER}) by `make figures`. A dash is a cell that we have not run.",
    ]
    for name in names:
        notebook = json.loads((ROOT / f"nbs/{name}.ipynb").read_bytes())
        title, _, question, *_ = "".join(notebook["cells"][0]["source"]).splitlines()
        files = sorted(folder.glob(f"{name}[._]*"))
        links = [f"[notebook](../../../nbs/{name}.ipynb)", *(f"[{path.name}]({path.name})" for path in files)]
        page += [f"#{title}", question, " · ".join(links)]
        tables = [path.read_text(encoding="utf-8") for path in files if path.suffix == ".md"]
        page += [table.partition("\n\n")[2].strip() for table in tables]  # without their titles
        page += [f"![{title.lstrip('# ')}]({path.name})" for path in files if path.suffix == ".png"]
    return "\n\n".join(page) + "\n"


def draw(root: Path) -> None:
    for profile, names in PROFILES.items():
        with TemporaryDirectory() as temporary, redirect_stdout(io.StringIO()):
            places = {name: Path(temporary, name) for name in ("out_dir", "store", "data_root")}
            for name in names:
                paper.tables()[name].run(
                    places | {"profile": profile, "budget": 0, "device": "cpu", "publishing": True}
                )
            (places["out_dir"] / "README.md").write_text(index(profile, names, places["out_dir"]), encoding="utf-8")
            shutil.rmtree(root / profile, ignore_errors=True)
            shutil.copytree(places["out_dir"], root / profile)


def pages_with_figures() -> dict[Path, str]:
    """The README and the report, with what stands between their markers written anew."""
    texts, readme, report = summaries(), ROOT / "README.md", ROOT / "nbs/report.ipynb"

    def filled(text: str) -> str:
        return BLOCK.sub(lambda found: f"{found[1]}\n{texts[found[2]]}\n\n{found[3]}", text)

    notebook = json.loads(report.read_bytes())
    notebook["cells"][0]["source"] = filled("".join(notebook["cells"][0]["source"])).splitlines(keepends=True)
    return {
        readme: filled(readme.read_text(encoding="utf-8")),
        report: json.dumps(notebook, indent=1, sort_keys=True, ensure_ascii=False) + "\n",
    }


if __name__ == "__main__":
    draw(ROOT / "paper_figures/published")
    for path, text in pages_with_figures().items():
        path.write_text(text, encoding="utf-8")
    print("Wrote paper_figures/published/, README.md and nbs/report.ipynb.")
