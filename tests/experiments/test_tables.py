"""Every table and figure runs through papermill under `smoke`, with no outside data, and writes what it should."""

import ast
import os
import pickle
import re
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import execute
import nbformat
import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from PIL import Image
from scipy import stats

from cobra.experiments import scoreboard
from cobra.paper.catalog import tables

NBS = Path(__file__).parents[2] / "nbs"
TABLES, FIGURES = [f"table{n}" for n in range(1, 20)], [f"figure{n}" for n in range(1, 5)]
CELL = ["dataset", "backbone", "objective", "ipc", "variant", "seed"]
METRICS = {"table5": ["maxres_mean", "maxres_worst"], "table14": ["time_ms"], "table15": ["time_ms", "memory_mb"]}


def under_smoke(command, folder):
    """Run `command` in `folder` as a user would, and return the finished process."""
    bare = os.environ | {"COBRA_DATA": str(folder / "no data"), "COBRA_PROGRESS": "off", "OMP_NUM_THREADS": "1"}
    output = {"text": True, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.run([sys.executable, *command, "-p", "profile", "smoke"], cwd=folder, env=bare, **output)


def papermill(name, folder, **parameters):
    options = [word for pair in parameters.items() for word in ("-p", *map(str, pair))]
    return under_smoke(["-m", "papermill", NBS / f"{name}.ipynb", f"{name}.ipynb", *options], folder)


def make_paper(names, folder):
    """What `make paper` calls. It starts papermill once for all of `names`, which saves seconds on each."""
    return under_smoke([execute.__file__, *names], folder)


@pytest.fixture(scope="module")
def project(tmp_path_factory, worker_id):
    """One folder for all of pytest's workers, so that the notebooks run once."""
    base = tmp_path_factory.getbasetemp()
    (folder := (base if worker_id == "master" else base.parent) / "tables").mkdir(exist_ok=True)
    return folder


@pytest.fixture(scope="module")
def logs(project):
    """The process that ran each notebook. Two work at a time, on one store."""
    with FileLock(project / "lock"), ThreadPoolExecutor(2) as pool:
        if not (kept := project / "logs.pickle").exists():
            first, *others = TABLES + FIGURES
            (project / "nbs").mkdir(exist_ok=True)
            for name in others:
                shutil.copy(NBS / f"{name}.ipynb", project / "nbs")
            started = {first: pool.submit(papermill, first, project)}
            for half in (others[0::2], others[1::2]):
                started |= dict.fromkeys(half, pool.submit(make_paper, half, project))
            kept.write_bytes(pickle.dumps({name: process.result() for name, process in started.items()}))
        return pickle.loads(kept.read_bytes())


@pytest.fixture
def out(project, logs):
    return project / "paper_figures" / "smoke"


@pytest.mark.parametrize("name", TABLES + FIGURES)
def test_notebook_runs_and_names_its_files(name, logs, out):
    assert logs[name].returncode == 0, logs[name].stdout[-3000:]
    assert not re.search(r"\w+Warning", logs[name].stdout)
    for ending in ("csv", "md", "tex", "png") if name in TABLES else ("png", "pdf"):
        assert f"paper_figures/smoke/{name}.{ending}" in logs[name].stdout and (out / f"{name}.{ending}").stat().st_size


@pytest.mark.parametrize("name", [name for name in TABLES if name != "table7"])
def test_table_shows_the_runs_of_its_csv(name, out):
    runs, text = pd.read_csv(out / f"{name}.csv"), (out / f"{name}.md").read_text(encoding="utf-8")
    assert len(runs) > 1 and not runs.duplicated(CELL).any()
    assert set(runs.status) == {"done"} and set(runs.profile) == {"smoke"} and runs.hardware.notna().all()
    metrics = METRICS.get(name, ["accuracy", "eod", "eod_mean", "eod_floor", "evaluate_seconds"])
    assert np.isfinite(runs[metrics]).all(axis=None)
    shown = {"table4": "eod", "table9": "eod", "table10": "eod_mean", "table13": "eod"}.get(name, metrics[0])
    ours = " ".join(line for line in text.splitlines() if "| yours, 1 seed |" in line)
    assert all(format(value, ".4g" if name == "table5" else ".1f") in ours for value in runs[shown])
    assert text.count("| the paper |") == text.count("| yours") > 0


def test_the_papers_numbers_stand_beside_ours(out):
    assert "| the paper | 26.2 (100.0) |" in (out / "table1.md").read_text(encoding="utf-8")
    counted = pd.read_csv(out / "table7.csv").iloc[0]
    assert (counted.train_images, counted.test_images, round(counted["skew"], 2)) == (60000, 10000, 0.9)


@pytest.mark.parametrize("name", [*TABLES, "table1_images", *FIGURES])
def test_picture_is_not_blank(name, out):
    pixels = np.asarray(Image.open(out / f"{name}.png").convert("L"))
    assert min(pixels.shape) > 200 and (pixels < 200).mean() > 0.005


@pytest.mark.parametrize(("first", "second"), [("table1", "table9"), ("table2", "table13"), ("table2", "figure2")])
def test_tables_share_runs(first, second, out):
    whole, part = (pd.read_csv(out / f"{name}.csv") for name in (first, second))
    assert len(part.merge(whole)) == len(part)  # down to the time at which each finished


def test_other_networks_reuse_the_set(out):
    assert pd.read_csv(out / "table3.csv").groupby("objective").distill_seconds.nunique().tolist() == [1, 1]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(out, tmp_path):
    body = "\\clearpage\n".join((out / f"{name}.tex").read_text(encoding="utf-8") for name in TABLES)
    head = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (tmp_path / "all.tex").write_text(f"{head}\n{body}\\end{{document}}", encoding="utf-8")
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "all"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout[-2000:]


def test_scoreboard_reads_the_tables(project, out):
    assert papermill("scoreboard", project).returncode == 0 and (out / "scoreboard.md").exists()
    ran = scoreboard(out).groupby("Table").Verdict.agg(lambda verdicts: set(verdicts) != {"not run"})
    assert ran["1"] and ran["16"] and not ran["2"]  # Table 2 ran on digits here, not on the paper's CIFAR10-S


def test_attribution_switches_one_factor_and_reports_scipys_interval(tmp_path):
    done = papermill("attribution", tmp_path)
    assert done.returncode == 0, done.stdout[-3000:]
    runs = pd.read_csv(tmp_path / "paper_figures/smoke/attribution_runs3.csv", keep_default_na=False)
    cells = nbformat.read(tmp_path / "attribution.ipynb", 4).cells
    shown = "".join(
        output.get("data", {}).get("text/plain", "") for cell in cells for output in cell.get("outputs", [])
    )
    arms = dict(list(runs[runs.objective == "cobra"].groupby(["anchor", "switched"])))
    settings = {key: {*ast.literal_eval(arm.overrides.iloc[0]).items(), *arm.variant} for key, arm in arms.items()}
    assert len(arms) == 12
    for (anchor, factor), arm in arms.items():
        assert len(settings[anchor, factor] - settings[anchor, ""]) == bool(factor)
        if factor:
            turned_off = anchor == "cobra" and factor in ("target", "sampling", "start")
            on, off = [arm.accuracy, arms[anchor, ""].accuracy][:: -1 if turned_off else 1]
            low, high = stats.ttest_rel(on, off).confidence_interval()
            printed = np.array(re.findall(rf"{factor} +(\S+) ± (\S+)", shown), float)[int(anchor == "cobra")]
            np.testing.assert_allclose(printed, np.nan_to_num([on.mean() - off.mean(), (high - low) / 2]), atol=0.051)


def test_best_shows_its_runs_beside_the_papers_best_column(tmp_path):
    done = papermill("best", tmp_path, runs=2)
    assert done.returncode == 0, done.stdout[-3000:]
    stem = tmp_path / "paper_figures/smoke/best_runs2"
    text = stem.with_suffix(".md").read_text(encoding="utf-8")
    runs = pd.read_csv(stem.with_suffix(".csv"))
    is_rescored = runs.variant.notna() | runs.eval_profile.notna()
    assert runs[~is_rescored].objective.value_counts().to_dict() == {"vanilla": 2, "balanced": 2, "cobra": 2}
    for _, own in runs[~is_rescored].groupby("objective"):
        spread = [f"{np.mean(own[name]):.1f} ± {np.std(own[name], ddof=1):.1f}" for name in ("accuracy", "eod")]
        assert f"2 seeds | {' | '.join(spread)} | {own.eod_floor.mean():.1f} |" in text
    for name, column in (("under the paper's evaluation", "eval_profile"), ("AlexNet", "variant")):
        (own,) = runs[runs[column].notna()].itertuples()
        assert f"COBRA {name}, 1 seed | {own.accuracy:.1f} | {own.eod:.1f} |" in text
    assert "| the paper, best | 94.1 | 11.7 |" in text and stem.with_suffix(".png").exists()


def test_a_rerun_leaves_a_figures_files_as_they_were(logs, out, tmp_path):
    assert papermill("figure1", tmp_path).returncode == 0
    for name in ("figure1.png", "figure1.pdf"):
        assert (tmp_path / "paper_figures/smoke" / name).read_bytes() == (out / name).read_bytes()


def test_a_misspelt_parameter_stops_the_notebook(tmp_path):
    done = papermill("table1", tmp_path, dataset="cmnist-fg")
    assert done.returncode and "Did you mean 'datasets'" in done.stdout and not (tmp_path / "runs").exists()


def test_the_bare_command_shows_the_plan_the_progress_and_the_table(logs):
    shown = r"table1.md is rewritten.*Plan: \d+ runs needed.*\[1/\d+\].*to go.*yours, 1 seed.*Wrote"
    assert re.search(shown, logs["table1"].stdout, re.S)


def documented(command):
    pages = (NBS / "guide/tables.md").read_text() + (NBS.parent / "README.md").read_text()
    return sorted({line.strip() for line in re.findall(rf"^    (?:\.venv/bin/)?({command} [^#\n]*)", pages, re.M)})


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
def test_make_run_prints_no_warning_and_keeps_its_log(tmp_path):
    (tmp_path / "nbs").mkdir()
    shutil.copy(NBS / "table1.ipynb", tmp_path / "nbs")
    (log := tmp_path / "log").write_text("earlier\n")
    make = ["make", "-s", "-f", NBS.parent / "Makefile", f"VENV={sys.prefix}", "-o", f"{sys.prefix}/.notebooks"]
    with log.open("a") as stream:
        subprocess.run([*make, "run", "ARGS=-p profile smoke"], cwd=tmp_path, stdout=stream, stderr=stream, check=True)
    assert log.read_text().startswith("earlier\n") and "_images.png" in log.read_text()
    assert not re.search("warning|cuda", log.read_text(), re.I)


@pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")
@pytest.mark.parametrize("command", documented("make paper") + documented("papermill"))
def test_every_notebook_accepts_what_the_guides_commands_give_it(command, tmp_path, monkeypatch):
    """Each gets as far as its grid, which checks every parameter. Running the grids is for the tests above."""

    def check(name, output, parameters):
        given[name] = parameters
        tables()[name].experiment(parameters | {"out_dir": str(tmp_path)})

    given, words = {}, shlex.split(command)
    monkeypatch.chdir(NBS.parent)
    monkeypatch.setattr(execute, "execute", check)
    if words[0] == "make":
        dry = ["make", "-n", "--no-print-directory", "-o", ".venv/.notebooks", "EXECUTE=run", *words[1:]]
        execute.main(
            shlex.split(subprocess.run(dry, capture_output=True, text=True, check=True).stdout.splitlines()[-1])[1:]
        )
        assert len(given) == 25 and "runs" not in given["table7"]
    else:
        execute.main([Path(words[1]).stem, *words[3:]])
    assert ("-p runs 3" in command) == (given["table1"].get("runs") == 3)


def test_a_budget_is_shared_by_all_notebooks(monkeypatch):
    now, budgets = [0], []

    def pretend(name, output, parameters):
        budgets.append(parameters["budget"])
        now[0] += 400

    monkeypatch.chdir(NBS.parent)
    monkeypatch.setattr(execute, "execute", pretend)
    monkeypatch.setattr(execute, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    execute.main(["table1", "table2", "table3", "-p", "budget", "10m"])
    assert budgets == ["580s", "190s", "0s"]


@pytest.mark.parametrize("name", tables())
def test_the_command_line_takes_the_notebooks_parameters_and_defaults(name):
    (cell,) = (cell for cell in nbformat.read(NBS / f"{name}.ipynb", 4).cells if cell.metadata.get("tags"))
    exec(cell.source, {}, declared := {})
    table, usual = tables()[name], {"profile": "auto", "device": "auto", "store": "runs"}
    del declared["declared"]
    assert declared == {key: (usual | table.defaults).get(key) for key in table.takes}


def test_the_ablations_and_measures_of_the_notebooks_count_as_ours(out):
    assert not [path.name for path in out.glob("*.csv") if "code" in pd.read_csv(path)]


def test_an_ablation_that_a_reader_edits_is_run_anew(project, out, tmp_path):
    notebook = nbformat.read(NBS / "table16.ipynb", 4)
    halved = 'cobra.experiments.Ablation("noise", data=lambda train, share, seed: noisy_groups(train, share / 2))'
    for cell in notebook.cells:
        cell.source = cell.source.replace("ablations=[NOISE]", f"ablations=[{halved}]")
    nbformat.write(notebook, tmp_path / "edited.ipynb")
    store = shutil.copytree(project / "runs", tmp_path / "runs")
    done = under_smoke(["-m", "papermill", "edited.ipynb", "out.ipynb", "-p", "store", store], tmp_path)
    assert done.returncode == 0, done.stdout[-3000:]
    edited, ours = (pd.read_csv(folder / "table16.csv") for folder in (tmp_path / "paper_figures/smoke", out))
    assert (edited.code.notna() == edited.variant.notna()).all()
    assert ((edited.finished == ours.finished) == edited.variant.isna()).all()
