"""The runner and its store, through crashes, damage and company."""

import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pandas as pd
import pytest
import torch

import cobra
from cobra.experiments import Experiment, Run, distilled_set, run_all
from cobra.experiments.reporting.tables import table_of
from cobra.runs import identity, jobs
from cobra.runs.residuals import worst_residuals
from cobra.runs.splits import data_of

RUN = Run("cmnist-fg", profile="smoke")
GRID = [replace(RUN, objective=name, seed=seed) for name in ("vanilla", "cobra") for seed in range(3)]
SCORES = ["accuracy", "eod", "eod_mean", "eod_floor"]

# Notes each distillation, and checkpoints after every iteration.
WORKER = """
import sys, torch
from cobra.distillation import checkpoints
from cobra.experiments import Run, run_all
from cobra.runs import jobs

def noted(*args, distill=jobs.distill, **settings):
    print("distilling", settings["recipe"].objective, settings["seed"], flush=True)
    return distill(*args, **settings)

jobs.distill, checkpoints._SECONDS_BETWEEN = noted, 0
torch.set_num_threads({threads})
print("ready", flush=True)
sys.stdin.readline()
run_all({runs!r}, {store!r}, device="cpu")
"""


def start(runs, store, count=1):
    code = WORKER.format(runs=runs, store=str(store), threads=torch.get_num_threads())
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen([sys.executable, "-c", code], **pipes) for _ in range(count)]
    assert all(worker.stdout.readline() == "ready\n" for worker in workers)
    for worker in workers:
        print(file=worker.stdin, flush=True)
    return workers


@pytest.fixture
def distillations(monkeypatch):
    calls = []
    monkeypatch.setattr(jobs, "distill", lambda *args, **kwargs: calls.append(kwargs) or cobra.distill(*args, **kwargs))
    return calls


@pytest.fixture(autouse=True)
def no_outside_data(tmp_path, monkeypatch):
    monkeypatch.setenv("COBRA_DATA", str(tmp_path / "no data"))


def test_a_run_gives_what_the_library_gives(tmp_path):
    train, test = data_of(RUN)
    report = cobra.evaluate(cobra.distill(train, profile="smoke", seed=4), test, seed=4)
    row = run_all([replace(RUN, seed=4)], tmp_path).iloc[0]
    assert row[SCORES].tolist() == [getattr(report, name) for name in SCORES]


@pytest.mark.parametrize("groups", [2, 3, 6])
def test_the_theorems_condition_does_not_depend_on_how_a_tie_is_broken(groups):
    """The corners of a regular polygon are equally far from their mean, and any shift leans away from one."""
    generator, angles = torch.Generator().manual_seed(0), torch.arange(groups).double() * 2 * torch.pi / groups
    for _ in range(50):
        noise = torch.rand(groups + 2, generator=generator).double()
        corners, shares = torch.stack([angles.cos(), angles.sin()], 1) + noise[:2], noise[2:] / noise[2:].sum()
        to_mixture, to_center, holds = worst_residuals(corners, shares)
        assert holds and to_center <= to_mixture


def test_the_plan_comes_first_and_nothing_is_done_twice(tmp_path, distillations, capsys):
    first = run_all(GRID[:2], tmp_path)
    capsys.readouterr()
    second = run_all(GRID[:3] + GRID[:1], tmp_path)
    assert capsys.readouterr().out.startswith("Plan: 3 runs needed, 2 stored, 1 to do. Roughly")
    assert len(distillations) == 3 and second[:2].equals(first)


@pytest.mark.parametrize(
    "change",
    [{"seed": 1}, {"ipc": 2}, {"dataset": "cmnist-bg"}, {"variant": "noise=0.2"}, {"overrides": {"lr": 0.5}}],
    ids=str,
)
def test_whatever_changes_a_set_changes_its_key(tmp_path, distillations, change):
    run_all([RUN, replace(RUN, **change)], tmp_path)
    assert len(distillations) == 2


def test_the_mixture_target_keeps_the_groups_and_drops_the_barycenter(tmp_path):
    def images(run, **overrides):
        return distilled_set(replace(run, overrides=overrides), tmp_path).images

    mixture = replace(RUN, variant="target=mixture")
    assert torch.equal(images(mixture, iterations=0), images(RUN, iterations=0))  # the same balanced start
    assert not torch.allclose(images(mixture), images(RUN))
    with pytest.raises(ValueError, match="needs the objective cobra"):
        replace(mixture, objective="vanilla")


def test_a_new_method_version_or_new_data_is_computed_anew(tmp_path, distillations, monkeypatch):
    run_all([RUN], tmp_path)
    monkeypatch.setattr(identity, "METHOD_VERSION", identity.METHOD_VERSION + 1)
    run_all([RUN], tmp_path)
    train, test = data_of(RUN)
    monkeypatch.setattr("cobra.runs.splits.load", lambda *_, **__: (train.replace(images=train.images.flip(3)), test))
    run_all([RUN], tmp_path)
    assert len(distillations) == 3


def test_another_evaluation_reuses_the_set(tmp_path, distillations):
    results = run_all([RUN, replace(RUN, overrides={"eval_steps": 30})], tmp_path)
    assert len(distillations) == 1 and results.accuracy.nunique() == 2


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9], lambda data: data.replace(b"0", b"1")])
@pytest.mark.parametrize("pattern", ["results/*.json", "sets/*.json", "sets/*.safetensors"])
def test_a_damaged_entry_is_recomputed(tmp_path, pattern, damage):
    before, images = run_all([RUN], tmp_path), distilled_set(RUN, tmp_path).images
    (path,) = tmp_path.glob(pattern)
    path.write_bytes(damaged := damage(path.read_bytes()))
    assert run_all([RUN], tmp_path)[SCORES].equals(before[SCORES])
    assert torch.equal(distilled_set(RUN, tmp_path).images, images) and path.read_bytes() != damaged


def test_a_failure_is_recorded_and_the_others_go_on(tmp_path):
    experiment = Experiment("table1", {"profile": "smoke", "store": tmp_path, "out_dir": tmp_path})
    results = experiment.run([replace(RUN, objective="vanilla", overrides={"optimizer": "sgd", "lr": 1e38}), RUN])
    assert results.status.tolist() == ["failed", "done"] and "Lower lr" in results.error[0]
    assert "failed" in table_of(1, "A test", results).markdown()
    with pytest.raises(RuntimeError, match="1 of 2 runs failed"):
        experiment.finish()


def test_a_missing_dataset_is_skipped_unless_it_was_named(tmp_path, capsys):
    places, grid = {"profile": "fast", "store": tmp_path, "out_dir": tmp_path}, {"datasets": ["utkface"]}
    experiment = Experiment("table1", places, **grid)
    table = table_of(1, "A test", experiment.run(experiment.grid()))
    assert "no data" in table.markdown() and capsys.readouterr().out.count("Skipping utkface") == 1
    with pytest.raises(FileNotFoundError, match="UTKFace"):
        (named := Experiment("table1", places | grid)).run(named.grid())


@pytest.mark.parametrize(
    "wrong",
    [
        {"datasets": "cmnist"},
        {"backbones": "dm,cd"},
        {"objectives": "fair"},
        {"ipc": "10,0"},
        {"ipc": 2.5},
        {"runs": 0},
        {"profile": "quick"},
        {"device": "gpu"},
        {"cluster": "slurm,gpu=1"},
        {"cluster": "slurm,partition=a b"},
    ],
    ids=str,
)
def test_a_wrong_value_stops_before_any_work(tmp_path, wrong):
    with pytest.raises(ValueError, match="Accepted|must be"):
        Experiment("table1", {"out_dir": tmp_path / "out"} | wrong)
    assert not list(tmp_path.iterdir())


def test_a_narrowed_run_writes_files_of_its_own(tmp_path):
    stems = [Experiment("table1", {"out_dir": tmp_path, "ipc": ipc}, ipc=[10, 50]).stem for ipc in (None, "50,10", 50)]
    assert stems == ["table1", "table1", "table1_ipc50"]


@pytest.mark.parametrize("status", ["failed", "no data"])
def test_a_result_that_lacks_finished_runs_leaves_their_file_alone(tmp_path, status):
    def write(results):
        experiment = Experiment("table1", {"profile": "smoke", "out_dir": tmp_path})
        experiment.write(table_of(1, "A test", results), results)
        return {path.stem for path in experiment.written}

    whole = run_all(GRID[2:4], tmp_path / "store")
    part = whole.assign(status=["done", status])
    assert write(part) == write(part) == write(whole) == {"table1"}
    assert write(part) == {"table1_partial"}
    assert pd.read_csv(tmp_path / "table1.csv").status.tolist() == ["done", "done"]


def test_a_killed_run_resumes_and_ends_like_an_unbroken_one(tmp_path):
    runs = [replace(RUN, backbone=name, overrides={"iterations": n}) for name, n in (("dm", 40), ("dc", 10))]
    store, kills = tmp_path / "killed", 0
    for pattern, count in [("sets/*.checkpoint", 1), ("sets/*.safetensors", 1), ("results/*.json", 1)]:
        (worker,) = start(runs, store)
        while len(list(store.glob(pattern))) < count and worker.poll() is None:
            time.sleep(0.02)
        os.kill(worker.pid, signal.SIGKILL)
        worker.communicate()
        kills += worker.returncode == -signal.SIGKILL
    resumed, unbroken = run_all(runs, store, device="cpu"), run_all(runs, tmp_path / "unbroken", device="cpu")
    assert kills == 3 and pd.isna(resumed.distill_seconds[0])  # a run that resumed claims no time
    assert resumed[SCORES].equals(unbroken[SCORES]) and not list(store.glob("sets/*.checkpoint"))
    for run in runs:
        assert torch.equal(*(distilled_set(run, folder).images for folder in (store, tmp_path / "unbroken")))


def test_two_processes_share_one_store(tmp_path):
    workers = start(GRID, tmp_path / "shared", count=2)
    lines = [line for worker in workers for line in worker.communicate()[0].splitlines()]
    assert [worker.returncode for worker in workers] == [0, 0]
    assert sorted(line for line in lines if "distilling" in line) == sorted(
        f"distilling {run.objective} {run.seed}" for run in GRID
    )
    stored = [json.loads(path.read_text())["entry"]["accuracy"] for path in (tmp_path / "shared").glob("results/*")]
    assert sorted(stored) == sorted(run_all(GRID, tmp_path / "alone", device="cpu").accuracy)


def test_each_device_gets_a_worker(tmp_path):
    two, one = (run_all(GRID, tmp_path / str(len(device)), device=device) for device in ("cpu,cpu", "cpu"))
    assert set(two.status) == {"done"}
    pd.testing.assert_frame_equal(two[["accuracy"]], one[["accuracy"]], atol=1)  # their thread counts may differ


def test_several_evaluations_share_one_set_and_average_as_the_library_would(tmp_path, distillations):
    train, test = data_of(RUN)
    small = cobra.distill(train, profile="smoke")
    scores = pd.Series([cobra.evaluate(small, test, seed=100_000 * repeat).accuracy for repeat in range(3)])
    once, thrice = run_all([RUN, replace(RUN, eval_runs=3)], tmp_path, device="cpu").itertuples()
    assert len(distillations) == 1 and once.accuracy == scores[0]
    assert (thrice.accuracy, thrice.accuracy_eval_std) == pytest.approx((scores.mean(), scores.std()))


def test_a_resumed_run_names_every_precision_that_it_used(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("cobra.support.snapshots.spent", lambda: True)
        patch.setattr(jobs, "arithmetic_of", lambda *_: "first")
        run_all([RUN], tmp_path, device="cpu")
    monkeypatch.setattr(jobs, "arithmetic_of", lambda *_: "second")
    assert run_all([RUN], tmp_path, device="cpu").precision[0] == "first + second; evaluated on second"
