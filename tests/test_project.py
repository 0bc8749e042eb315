"""The export, the notebooks, and the package as a user installs it."""

import os
import re
import shutil
import subprocess
import sys
from itertools import product
from pathlib import Path

import papermill
import pytest
from PIL import Image

ROOT = Path(__file__).parents[1]
NBS = ROOT / "nbs"
ARTICLES = sorted(path for folder in ("lib", "theory") for path in (NBS / folder).rglob("*.ipynb"))
ARTICLES = [path for path in ARTICLES if ".ipynb_checkpoints" not in path.parts]
LINK = r"\]\(([\w+-]*[./][\w./+-]+)(?:#[\w-]*)?\)"  # with a dot or a slash, unlike the code `calls[0](root)`


def run(*command, cwd, **environment):
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def copy_of(tmp_path, *folders):
    (copy := tmp_path / "project").mkdir()
    for name in ("pyproject.toml", "settings.ini", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    for name in folders:
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__", ".ipynb_checkpoints"))
    return copy


def modules(project):
    return {str(path.relative_to(project)): path.read_text() for path in (project / "cobra").rglob("*.py")}


def test_cobra_is_the_export_of_the_notebooks(tmp_path):
    copy = copy_of(tmp_path, "nbs")
    run(Path(sys.executable).with_name("nbdev-export"), cwd=copy)
    committed, exported = modules(ROOT), modules(copy)
    stale = [name for name in committed | exported if committed.get(name) != exported.get(name)]
    assert exported and not stale, "Edit the notebooks, then run `make export`."


@pytest.mark.parametrize("path", ARTICLES, ids=lambda path: str(path.relative_to(NBS)))
def test_a_library_or_theory_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("COBRA_DATA", str(tmp_path))
    executed = papermill.execute_notebook(path, None, cwd=path.parent, progress_bar=False)
    assert all(cell.execution_count for cell in executed.cells if cell.cell_type == "code")


@pytest.mark.parametrize("name", ["index", "your_data", "benchmark", "tuning"])
def test_a_long_notebook_runs_under_smoke(name, tmp_path, monkeypatch):
    monkeypatch.setenv("COBRA_DATA", str(tmp_path))
    for needed in ("tests/oracle.py", "paper_figures/tuning.csv"):
        (tmp_path / needed).parent.mkdir()
        shutil.copy(ROOT / needed, tmp_path / needed)
    executed = papermill.execute_notebook(
        NBS / f"{name}.ipynb", None, {"profile": "smoke"}, cwd=tmp_path, progress_bar=False
    )
    assert any("image/png" in output.get("data", {}) for cell in executed.cells for output in cell.get("outputs", []))


def test_intersections_scores_each_attribute(tmp_path):
    (folder := tmp_path / "UTKFace").mkdir()
    for age, race, stamp in product((10, 30, 50), range(4), range(108)):
        Image.new("RGB", (2, 2), (4 * age, 60 * race, stamp)).save(folder / f"{age}_{stamp % 2}_{race}_{stamp}.jpg")
    parameters = {"profile": "smoke", "runs": 2, "data_root": str(tmp_path)}
    executed = papermill.execute_notebook(NBS / "intersections.ipynb", None, parameters, progress_bar=False)
    shown = str([cell.get("outputs") for cell in executed.cells])
    assert "Asian & female" in shown and "adding gender" in shown and "nan" not in shown.lower()


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_make_keeps_what_its_log_already_holds(tmp_path):
    (tmp_path / "nbs").mkdir()
    shutil.copy(NBS / "figure1.ipynb", tmp_path / "nbs")
    (log := tmp_path / "log").write_text("earlier\n")
    installed = [f"VENV={sys.prefix}", "--old-file", f"{sys.prefix}/.notebooks"]
    with log.open("a") as stream:
        command = ["make", "-s", "-f", ROOT / "Makefile", *installed, "paper", "PAPER=figure1", "PROFILE=smoke"]
        subprocess.run(command, cwd=tmp_path, stdout=stream, stderr=stream, check=True)
    assert log.read_text().startswith("earlier\n") and "figure1.png" in log.read_text()


def test_the_wheel_runs_the_readmes_example_elsewhere(tmp_path):
    copy = copy_of(tmp_path, "cobra")
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=copy)
    (wheel,) = (copy / "dist").glob("cobra_distill-*.whl")
    shutil.unpack_archive(wheel, tmp_path / "site", "zip")
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    quick = example.replace("ipc=10", 'ipc=10, profile="smoke"') + "print(cobra.__file__)"
    output = run(sys.executable, "-c", quick, cwd=tmp_path, PYTHONPATH=str(tmp_path / "site"))
    assert "EOD" in output and str(tmp_path / "site") in output


def test_links_between_documents_resolve():
    pages = [ROOT / "README.md", *NBS.rglob("*.md"), *NBS.glob("*.ipynb"), *ARTICLES]
    links = [(page, target) for page in pages for target in re.findall(LINK, page.read_text())]
    assert links and not [(page.name, target) for page, target in links if not (page.parent / target).exists()]
