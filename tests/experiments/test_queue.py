"""A GPU's trip: from a bare source tree, through `python -m cobra cells`, to rows of the ledger."""

import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import ledger as publishing
import pandas as pd
import pytest

from cobra.__main__ import main
from cobra.experiments import Run
from cobra.experiments.reporting import ledger
from cobra.paper import queue
from cobra.paper.best import best
from cobra.paper.report import cells_in
from cobra.runs import jobs
from cobra.runs.identity import config_key

ROOT = Path(__file__).parents[2]
ON_A_BARE_MACHINE = """
import importlib.metadata, runpy, sys

def version(name, installed=importlib.metadata.version):
    return installed("no-such-package" if name == "cobra-distill" else name)

importlib.metadata.version = version
sys.modules.update(dict.fromkeys(["IPython", "papermill", "nbdev", "submitit"]))
from cobra.paper import queue

runs = [run for run in queue.queue("smoke") if run.dataset in ("cifar10s", "cmnist-fg")][:8]
queue.queue = lambda profile: runs
runpy.run_module("cobra", run_name="__main__")
"""


def git(clone, *words):
    author = ["-c", "user.name=a", "-c", "user.email=a@example.org"]
    return subprocess.run(["git", *author, *words], cwd=clone, check=True, capture_output=True, text=True).stdout


def test_the_trip_from_a_git_archive_to_the_ledger(tmp_path, monkeypatch):
    clone, bare = tmp_path / "clone", tmp_path / "bare"
    shutil.copytree(ROOT / "cobra", clone / "cobra", ignore=shutil.ignore_patterns("__pycache__", "*.safetensors"))
    for words in (["init"], ["add", "."], ["commit", "-m", "all"], ["archive", "-o", "../tree.tar", "HEAD"]):
        git(clone, *words)
    with tarfile.open(tmp_path / "tree.tar") as tree:
        tree.extractall(bare, filter="data")

    command = [sys.executable, "-c", ON_A_BARE_MACHINE, "cells", "--profile", "smoke", "--budget", "10m"]
    environment = os.environ | {"COBRA_DATA": str(tmp_path / "nothing")}
    done = subprocess.run(command, cwd=bare, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "Skipping cifar10s" in done.stdout, done.stdout + done.stderr

    monkeypatch.setattr(publishing, "ROOT", clone)
    monkeypatch.setattr(ledger, "PUBLISHED", clone / "cobra/experiments/reporting/published")
    assert publishing.publish_archive(bare / "cells.tar.gz") == {"made under smoke": 1}
    monkeypatch.setattr(publishing, "REHEARSAL", None)
    assert publishing.publish_archive(bare / "cells.tar.gz") == {"added": 1}
    row = pd.read_csv(ledger.PUBLISHED / "ledger.csv", dtype={"commit": str}).iloc[-1]
    assert (row.dataset, row.objective, row.eval_runs) == ("cmnist-fg", "fairdd", 5)
    assert git(clone, "rev-parse", "HEAD").startswith(row.commit)


def test_the_queue_holds_table_1_once_and_keeps_each_pair_together():
    runs = queue.queue()
    cells = [(run.dataset, run.backbone, run.objective, run.ipc, run.seed) for run in runs]
    assert len(set(cells)) == len(cells)
    assert {(run.dataset, run.backbone, run.objective, run.ipc, 0) for run in cells_in(1)} <= set(cells)
    for index, (dataset, backbone, objective, ipc, seed) in enumerate(cells):
        if objective == "fairdd":
            assert (dataset, backbone, "cobra", ipc, seed) in (cells[index - 1], cells[index + 1])


def test_the_queue_of_best_asks_for_every_line_of_its_table_and_for_nothing_else(tmp_path):
    places = {name: tmp_path / name for name in ("store", "out_dir", "data_root")}
    in_table = best.run({"budget": 0, "device": "cpu", **places}).runs
    wanted = [run for run in in_table if run.objective == "cobra" or run.seed == 0]
    queued = queue.queue("best")
    assert sorted((config_key(run), run.seed) for run in queued) == sorted(
        (config_key(run), run.seed) for run in wanted
    )
    assert {run.eval_runs for run in queued if not run.variant and not run.eval_profile} == {3}


@pytest.mark.parametrize(("fault", "status"), [(ValueError("made up"), 1), (KeyboardInterrupt(), 130)], ids=str)
def test_the_archive_outlives_a_failure_and_holds_only_the_sets_that_ship(tmp_path, monkeypatch, fault, status):
    def measure(job, *place, measure=jobs._measure):
        if job.run.seed == 2:
            raise fault
        return measure(job, *place)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jobs, "_measure", measure)
    monkeypatch.setattr(queue, "queue", lambda _: [Run("cmnist-fg", profile="smoke", seed=seed) for seed in range(3)])
    monkeypatch.setattr(queue, "exhibit_path", lambda run: run.seed == 0)
    assert main(["cells", "--device", "cpu"]) == status
    with tarfile.open("cells.tar.gz") as archive:
        kinds = sorted(name.partition(".")[2] for name in archive.getnames())
    assert kinds == ["failed.json"] * (status == 1) + ["json", "json", "safetensors"]
