"""The export, the layout, the notebooks, the examples, and the package as a user installs it."""

import doctest
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from importlib import import_module
from itertools import product
from pathlib import Path

import nbformat
import pytest
from forked import NotebookError, Server
from PIL import Image

import cobra
import cobra.experiments

ROOT = Path(__file__).parents[1]
NBS = ROOT / "nbs"
LINK = r"\]\(([\w+-]*[./][\w./+-]+)(?:#[\w-]*)?\)"  # with a dot or a slash, unlike the code `calls[0](root)`


def notebooks(*folders):
    found = (path for folder in folders for path in (NBS / folder).rglob("*.ipynb"))
    return sorted(str(path.relative_to(NBS)) for path in found if ".ipynb_checkpoints" not in path.parts)


SHORT = [*notebooks("lib", "theory"), "learn/5_theory.ipynb"]
LONG = [name for name in notebooks("learn") if name not in SHORT]
LONG += ["index.ipynb", "your_data.ipynb", "benchmark.ipynb", "tuning.ipynb", "rows.ipynb"]
LONG += ["no_groups.ipynb", "pretrained.ipynb", "photos.ipynb", "calls.ipynb", "fair_rows.ipynb"]


@pytest.fixture(scope="module")
def server():
    if not hasattr(os, "fork"):
        pytest.skip("the notebooks are run in forked processes")
    with Server() as running:
        yield running


@pytest.fixture
def execute(server, tmp_path, monkeypatch):
    """Runs a notebook with no dataset but the bundled one. `parameters` go where papermill puts them."""
    monkeypatch.setenv("COBRA_DATA", str(tmp_path))

    def execute(name, cwd=None, **parameters):
        cells = [cell for cell in nbformat.read(NBS / name, 4).cells if cell.cell_type == "code"]
        sources = [cell.source for cell in cells]
        if parameters:
            (declared,) = [index for index, cell in enumerate(cells) if "parameters" in cell.metadata.get("tags", [])]
            assert all(re.search(rf"^{key} = ", sources[declared], re.M) for key in parameters)
            lines = [f"{key} = {value!r}" for key, value in parameters.items()]
            sources.insert(declared + 1, "\n".join(["# Parameters", *lines]))
        return server.run(sources, cwd or (NBS / name).parent)

    return execute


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


def docstrings_with_examples():
    names = ["cobra", *(module.name for module in pkgutil.walk_packages(cobra.__path__, "cobra."))]
    return [test for name in names for test in doctest.DocTestFinder().find(import_module(name)) if test.examples]


@pytest.mark.parametrize("docstring", docstrings_with_examples(), ids=lambda docstring: docstring.name)
def test_a_docstrings_example_runs(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COBRA_DATA", str(tmp_path))
    docstring.globs = {"__name__": "__main__"}  # a reader has only what the example imports
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(docstring).failed


def test_every_public_call_has_an_example():
    public = {name: getattr(module, name) for module in (cobra, cobra.experiments) for name in module.__all__}
    assert not [name for name, call in public.items() if ">>> " not in (call.__doc__ or "")]


@pytest.mark.parametrize(
    "cell",
    [
        "assert 1 == 2",
        "def (",
        "raise SystemExit",
        "import os; os._exit(0)",
        "cobra",
        "class Broken:\n    def _repr_html_(self): raise ValueError\nBroken()",
    ],
    ids=["assertion", "syntax", "exit", "death", "missing import", "display"],
)
def test_any_fault_in_a_cell_fails_its_notebook(cell, server, tmp_path):
    with pytest.raises(NotebookError, match="first"):
        server.run(["print('first', flush=True)", cell, "open('last', 'w')"], tmp_path)
    assert not (tmp_path / "last").exists()


def test_a_notebook_leaves_nothing_to_the_next(server, tmp_path):
    server.run(["import torch; torch.mark = 1"], tmp_path)
    assert server.run(["import torch", "hasattr(torch, 'mark')"], tmp_path)[-1] == {"text/plain": "False"}


@pytest.mark.parametrize("name", SHORT)
def test_a_short_notebook_runs(name, execute):
    execute(name)


@pytest.mark.parametrize("name", LONG)
def test_a_long_notebook_runs_under_smoke(name, execute, tmp_path):
    for needed in ("tests/oracle.py", "paper_figures/tuning.csv", "paper_figures/tuning_encoder.csv"):
        (tmp_path / needed).parent.mkdir(exist_ok=True)
        shutil.copy(ROOT / needed, tmp_path / needed)
    assert any("image/png" in output for output in execute(name, tmp_path, profile="smoke"))


def test_intersections_scores_each_attribute(execute, tmp_path):
    (folder := tmp_path / "UTKFace").mkdir()
    for age, race, stamp in product((10, 30, 50), range(4), range(108)):
        Image.new("RGB", (2, 2), (4 * age, 60 * race, stamp)).save(folder / f"{age}_{stamp % 2}_{race}_{stamp}.jpg")
    shown = str(execute("intersections.ipynb", profile="smoke", runs=2, data_root=str(tmp_path)))
    assert "Asian & female" in shown and "adding gender" in shown and "nan" not in shown.lower()


def test_the_wheel_runs_the_readmes_example_and_a_table_elsewhere(tmp_path):
    copy = copy_of(tmp_path, "cobra")
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=copy)
    (wheel,) = (copy / "dist").glob("cobra_distill-*.whl")
    shutil.unpack_archive(wheel, tmp_path / "site", "zip")
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    quick = example.replace("ipc=10", 'ipc=10, profile="smoke"') + "print(cobra.__file__)"
    unwanted = "{'sklearn', 'timm', 'transformers'} & set(sys.modules)"
    quick = f"import cobra, sys; cobra.distill; assert not {unwanted}; cobra.load('adult')\n{quick}"
    output = run(sys.executable, "-c", quick, cwd=tmp_path, PYTHONPATH=str(tmp_path / "site"))
    assert "EOD" in output and str(tmp_path / "site") in output

    assert "cobra-distill = cobra.__main__:main" in next(tmp_path.glob("site/*/entry_points.txt")).read_text()
    (empty := tmp_path / "empty").mkdir()
    without_jupyter = (
        "import runpy, sys; sys.modules.update(dict.fromkeys(['IPython', 'papermill', 'nbdev', 'pytest']))"
    )
    command = [f"{without_jupyter}; runpy.run_module('cobra', run_name='__main__')", "table1", "--profile", "smoke"]
    run(sys.executable, "-c", *command, cwd=empty, PYTHONPATH=str(tmp_path / "site"))
    assert "yours, 1 seed" in (empty / "paper_figures/smoke/table1.md").read_text(encoding="utf-8")


def test_links_between_documents_resolve():
    pages = [ROOT / "README.md", *NBS.rglob("*.md"), *(NBS / name for name in notebooks("."))]
    links = [(page, target) for page in pages for target in re.findall(LINK, page.read_text())]
    assert links and not [(page.name, target) for page, target in links if not (page.parent / target).exists()]
