"""A grid can be stopped at any time, by a budget, a kill or a broken device, and loses nothing."""

import subprocess
import sys
import time
from dataclasses import replace
from itertools import count, product

import pandas as pd
import pytest
import torch

from cobra.experiments import Experiment, Run, distilled_set, experiment, run_all
from cobra.experiments.reporting.tables import table_of
from cobra.method.objectives import OBJECTIVES
from cobra.runs import jobs, runner, workers
from cobra.runs.rows import frame_of
from cobra.runs.store import Store
from cobra.support import deadline, snapshots

RUN = Run("cmnist-fg", profile="smoke")
SCORES = ["accuracy", "eod", "eod_mean", "eod_floor"]


def table(results):
    return table_of(1, "A test", results)


@pytest.mark.parametrize(
    ("budget", "seconds"),
    [
        (0, 0),
        ("0", 0),
        ("90s", 90),
        ("10m", 600),
        ("10 min", 600),
        ("2H", 7200),
        ("1h30m", 5400),
        (1.5, 90),
        (20, 1200),
    ],
)
def test_a_budget_is_read(budget, seconds):
    assert deadline.seconds_of(budget) == seconds


@pytest.mark.parametrize(
    "budget", ["", "soon", "10x", "m", "-5m", -1, "1.2.3", "1h30", "1,5h", "5ms", True, float("nan"), float("inf"), [1]]
)
def test_a_bad_budget_stops_before_any_work(budget, tmp_path):
    with pytest.raises(ValueError, match="budget must be a time such as 90s"):
        Experiment("table1", {"budget": budget, "out_dir": tmp_path / "out"})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("changes", [{}, {"backbone": "dc"}, {"backbone": "mtt"}, {"objective": "full"}], ids=str)
def test_a_run_that_is_stopped_after_every_step_ends_like_an_unbroken_one(changes, tmp_path, monkeypatch):
    job, store = jobs.make_job(replace(RUN, **changes), None, "", {}), Store(tmp_path / "stopped")
    with monkeypatch.context() as patch:
        patch.setattr(snapshots, "spent", lambda: True)
        for stops in range(20):
            try:
                jobs.attempt(job, store, "cpu")
                break
            except deadline.OutOfTime:
                assert stops < 19 and not jobs.outcome(job, store)
    resumed, unbroken = (run_all([job.run], folder, device="cpu") for folder in (store.folder, tmp_path / "unbroken"))
    assert stops >= 3 and resumed[SCORES].equals(unbroken[SCORES]) and not list(store.folder.rglob("*.checkpoint"))


def test_a_spent_budget_checkpoints_and_a_second_command_goes_on(tmp_path, monkeypatch):
    runs, store = [RUN, replace(RUN, ipc=1, seed=1, overrides={"iterations": 150})], tmp_path / "store"

    def command(**more):
        own = Experiment("table1", {"profile": "smoke", "store": store, "out_dir": tmp_path, "device": "cpu"} | more)
        own.run(runs, table)
        own.finish()
        return pd.read_csv(tmp_path / "table1.csv")

    with monkeypatch.context() as patch:  # the hour is over as soon as the second run has begun
        patch.setattr(workers, "spent", (store / "begun").exists)
        patch.setattr(workers, "_SERVE", SLOW + workers._SERVE)
        patch.setenv("BEGUN", str(store / "begun"))
        assert command(budget="1h").status.tolist() == ["done", "not run"]
    assert "not run" in (tmp_path / "table1.md").read_text() and list(store.glob("sets/*.checkpoint"))
    resumed, unbroken = command(), run_all(runs, tmp_path / "unbroken", device="cpu")
    assert pd.isna(resumed.distill_seconds[1]) and resumed[SCORES].equals(unbroken[SCORES].round(6))
    assert torch.equal(*(distilled_set(runs[1], folder).images for folder in (store, tmp_path / "unbroken")))


# A worker that waits in the third iteration of a run until it is told to stop.
SLOW = """
import os, pathlib, time
from cobra.distillation.loop import Distillation
from cobra.support.deadline import spent

def iterate(run, iterate=Distillation.iterate):
    while run.done == 2 and not spent():
        pathlib.Path(os.environ["BEGUN"]).touch()
        time.sleep(0.01)
    iterate(run)

Distillation.iterate = iterate
"""


def test_no_budget_draws_and_computes_nothing(tmp_path):
    own = Experiment("table1", {"profile": "smoke", "budget": 0, "store": tmp_path / "store", "out_dir": tmp_path})
    assert set(own.run(own.grid(), table).status) == {"not run"} and not (tmp_path / "store").exists()
    assert "yours" not in (tmp_path / "table1.md").read_text().lower()


def test_runs_come_in_order_of_use_and_the_table_follows_each(tmp_path):
    runs = [replace(RUN, ipc=n, objective=name, seed=s) for n, name, s in product([3, 1], ["vanilla", "cobra"], [0, 1])]
    seen = []
    run_all(runs, tmp_path, device="cpu", on_change=lambda rows: seen.append(set(rows.index[rows.status == "done"])))
    order = [runs[(after - before).pop()] for before, after in zip(seen, seen[1:])]
    assert [(run.seed, run.ipc, run.objective) for run in order] == list(product([0, 1], [1, 3], ["vanilla", "cobra"]))


REWRITING = """
from itertools import count
from pathlib import Path
from cobra.experiments.reporting.outputs import Outputs

files = Outputs(Path("."), "table1")
for version in count():
    files.write(".md", str(version % 10).encode() * 4_000_000)
"""


def test_a_kill_while_the_outputs_are_rewritten_leaves_them_whole(tmp_path):
    with subprocess.Popen([sys.executable, "-c", REWRITING], cwd=tmp_path) as writer:
        path, versions = tmp_path / "table1.md", set()
        while writer.poll() is None and (len(versions) < 5 or not list(tmp_path.glob(".*.partial"))):
            if path.exists():
                assert len(content := path.read_bytes()) == 4_000_000
                versions.add(content[0])
            time.sleep(0.001)
        writer.kill()
    assert len(versions) >= 5 and len(content := path.read_bytes()) == 4_000_000 and len(set(content)) == 1


def test_auto_on_a_gpu_writes_a_fast_table_before_the_papers(tmp_path, monkeypatch):
    def pretend(runs, **options):
        stages.append({(run.profile, run.seed) for run in runs})
        return frame_of(runs, [{"status": "done", "accuracy": 50.0, "eod": 9.0, "hardware": "a card"}] * len(runs))

    stages = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(experiment, "devices_of", lambda device: ["cuda:0"])
    monkeypatch.setattr(experiment, "run_all", pretend)
    (own := Experiment("table1", {}, runs=2)).run(own.grid(), table)
    assert stages == [{("fast", 0)}, {("paper", 0), ("paper", 1)}]
    assert [len(pd.read_csv(f"paper_figures/{name}/table1.csv")) for name in ("fast", "paper")] == [2, 4]


def test_a_long_plan_says_how_to_shorten_it_and_a_measured_one_says_so(tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(runner, "_dispatch", lambda *_: iter([]))
        run_all([Run("cmnist-fg", "dc", profile="paper", ipc=100)], tmp_path, device="cpu")
    warning, plan, *_ = capsys.readouterr().out.splitlines()
    assert "more than a day" in warning and "-p budget" in warning and "at a guess" in plan

    ticks, long = count(step=500), replace(RUN, overrides={"eval_width": 16, "eval_batch": 100, "eval_steps": 200})
    monkeypatch.setattr(jobs, "time", type("Clock", (), {"perf_counter": lambda: next(ticks)}))
    run_all([long], tmp_path, device="cpu")
    run_all([replace(long, seed=seed) for seed in range(1, 7)], tmp_path, device="cpu", budget=0)
    assert "Roughly 50 min" in (plan := capsys.readouterr().out.splitlines()[-2]) and "measured here" in plan


@pytest.mark.parametrize("error", [ValueError, torch.OutOfMemoryError, OSError])
def test_an_error_leaves_the_checkpoint_and_only_damage_sets_it_aside(error, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise error("for the test")

    with monkeypatch.context() as patch:
        patch.setattr(snapshots, "spent", lambda: True)
        assert run_all([RUN], tmp_path, device="cpu").status[0] == "not run"
    (checkpoint,) = tmp_path.glob("sets/*.checkpoint")
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "distill", fail)
        assert run_all([RUN], tmp_path, device="cpu").status[0] == "failed" and checkpoint.exists()
    checkpoint.write_bytes(b"?" + checkpoint.read_bytes()[1:])
    assert run_all([RUN], tmp_path, device="cpu").status[0] == "done" and checkpoint.with_suffix(".damaged").exists()


# The second device is broken, and the run with seed 3 breaks any device.
FAULTY = """
from cobra.runs import jobs

def measure(job, store, device, measure=jobs._measure):
    if device == "meta" or job.run.seed == 3:
        raise RuntimeError("CUDA error: an illegal memory access was encountered")
    return measure(job, store, device)

jobs._measure = measure
"""


def test_a_broken_device_retires_and_the_others_do_its_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_SERVE", FAULTY + workers._SERVE)
    results = run_all([replace(RUN, seed=seed) for seed in range(5)], tmp_path, device="cpu,meta")
    assert results.status.tolist() == ["done", "done", "done", "failed", "done"] and "CUDA error" in results.error[3]


@pytest.mark.parametrize("profile", ["best", "fast"])
def test_a_step_can_be_timed_under_any_profile(profile, tmp_path):
    tiny = {"width": 4, "real_batch": 10, "teacher_steps": 1, "compile": False}
    run = Run("cmnist-fg", ipc=1, profile=profile, measure="cost", overrides=tiny)
    assert run_all([run], tmp_path).time_ms[0] > 0


def test_the_plan_names_the_disk_that_experts_need(tmp_path, capsys):
    (tmp_path / "results").mkdir()
    run_all([Run("cmnist-fg", "mtt", profile="paper")], tmp_path, device="cpu", budget=0)
    assert "MTT's experts take up to 35.8 GB" in capsys.readouterr().out


def test_an_objective_that_only_this_process_knows_runs_here(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(OBJECTIVES, "mine", lambda real, distance: distance(real.barycenter()))
        assert run_all([replace(RUN, objective="mine")], tmp_path, device="cpu,cpu", budget="1h").status[0] == "done"
    assert run_all([RUN], tmp_path, device="cpu").status[0] == "done"
