"""A user's data, functions and ablations get all that the paper's do."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pandas as pd
import pytest
import torch
from torch import nn

import cobra
from cobra.evaluation.scoring import evaluation_recipe
from cobra.experiments import Ablation, Measure, Run, distilled_set, run_all
from cobra.experiments.reporting.tables import table_of
from cobra.runs.rows import frame_of, known_runs
from cobra.runs.run import recipe_of
from cobra.settings.profiles import PROFILES
from cobra.settings.recipes import real_data_recipe

SCORES = ["accuracy", "eod"]


@pytest.fixture(scope="module")
def pair(digits):
    return digits[0].subset(slice(400)), digits[1].subset(slice(200))


def toward(weight):
    return lambda real, distance: distance(real.mean(weight * real.uniform + (1 - weight) * real.shares))


def linear():
    return nn.Sequential(nn.Flatten(), nn.Linear(3 * 32 * 32, 10))


def logits(network, images):
    return network(images)


def test_a_run_of_ones_own_gives_what_the_library_gives(pair, tmp_path):
    own = {"objective": toward(0.5), "backbone": logits, "network": linear, "profile": "smoke", "seed": 3}
    small = cobra.distill(pair[0], **own)
    report = cobra.evaluate(small, pair[1], linear, seed=3)
    (row,) = run_all([run := Run(pair, eval_network=linear, **own)], tmp_path, device="cpu").itertuples()
    assert (row.accuracy, row.eod, row.backbone, row.network) == (report.accuracy, report.eod, "logits", "linear")
    assert torch.equal(distilled_set(run, tmp_path).images, small.images)


def test_other_code_or_other_data_is_a_new_run_and_the_same_is_not(pair, tmp_path):
    def stored(data=pair, weight=0.5, **more):
        return run_all([Run(data, objective=toward(weight), profile="smoke", **more)], tmp_path, budget=0).status[0]

    run_all([Run(pair, objective=toward(0.5), profile="smoke")], tmp_path, device="cpu")
    train, test = pair
    assert stored() == stored((train.replace(), test.replace())) == "done"
    guessed = test.replace()
    guessed.inferred = torch.arange(len(test)) < 5
    changed = [stored(weight=0.6), stored((train.subset(slice(399)), test)), stored((train, test.subset(slice(199))))]
    changed += [stored((train, guessed)), stored(eval_network=linear), stored(network=linear), stored(backbone=logits)]
    assert set(changed) == {"not run"}


def test_things_of_one_name_are_told_apart_and_never_pass_for_ours(pair, tmp_path):
    def cobra(real, distance): ...

    objectives = [toward(0), toward(1), toward(1), cobra, "cobra"]
    (tmp_path / "results").mkdir()
    rows = run_all([Run(pair, objective=each, profile="smoke") for each in objectives], tmp_path, budget=0)
    assert pd.factorize(rows.objective)[0].tolist() == [0, 1, 1, 2, 3] and rows.objective[3] == "custom:cobra"
    assert not set(rows.dataset) & {"cmnist-fg"}
    assert table_of(1, "A test", rows).grid.shape[1] == 4 + 4


def test_a_run_keeps_its_arguments_and_its_record_names_them(pair):
    run = Run(pair, network=linear, variant="noise=0.20")
    assert run.dataset is pair
    assert (run.backbone, run.network, run.variant) == (None, linear, "noise=0.20")
    assert (run.record.backbone, run.record.network, run.record.variant) == ("dm", "linear", "noise=0.2")
    assert len({run, Run(pair, "dm", network=linear, variant="noise=0.2")}) == 1
    assert replace(replace(run, objective="full"), objective="cobra") == run
    assert Run(pair, objective=toward(0)) != Run(pair, objective=toward(1))


def test_rows_of_ones_own_are_passed_over_but_never_in_the_ledger(pair):
    ours = Run("cmnist-fg", draw=2)
    own = [
        replace(ours, dataset=pair),
        replace(ours, objective=toward(0)),
        replace(ours, backbone=logits),
        replace(ours, eval_network=linear),
        replace(ours, measure=Measure("seen", dict)),
        replace(ours, variant="images=50", ablation=Ablation("images")),
        replace(ours, variant="noise=5", ablation=Ablation("noise")),
    ]
    rows = frame_of([ours, *own], [{"status": "done"}] * 8)
    assert known_runs(rows) == {0: ours}
    for index in range(1, len(rows)):
        with pytest.raises(ValueError, match="Unknown|must be"):
            known_runs(rows.loc[[index]].assign(status="published"))


@pytest.mark.parametrize("damage", [{"ipc": 0}, {"draw": 7}, {"status": "published", "profile": "gone"}], ids=str)
def test_a_row_that_cannot_be_read_is_an_error(damage):
    rows = frame_of([Run("cmnist-fg")], [{"status": "done"}])
    with pytest.raises(ValueError, match="Unknown|must be"):
        known_runs(rows.assign(**damage))


def test_an_ablation_and_a_measure_of_ones_own(tmp_path):
    fewer = Ablation("images", range(20, 999), data=lambda train, count, seed: train.subset(slice(count)))
    seen = Measure("seen", lambda model, runtime, train, *_: {"seen": len(train)})
    runs = [Run("cmnist-fg", profile="smoke", variant=f"images={n}", ablation=fewer, measure=seen) for n in (200, 300)]
    assert run_all(runs, tmp_path, device="cpu").seen.tolist() == [200, 300]
    with pytest.raises(ValueError, match="from 20 to 998"):
        replace(runs[0], variant="images=5")


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda pair: {"dataset": pair[0]}, "a pair"),
        (lambda pair: {"dataset": (*pair, *pair)}, "a pair"),
        (lambda pair: {"objective": 3}, "a name or a function"),
        (lambda pair: {"measure": len}, "a name or a Measure"),
        (lambda pair: {"variant": "skew=0.6"}, "data of your own"),
        (lambda pair: {"variant": "intervention=xf"}, "Accepted: rf, df, mf"),
        (lambda pair: {"eval_runs": 0}, "eval_runs must be"),
    ],
)
def test_a_wrong_part_is_refused_at_once(pair, wrong, message):
    with pytest.raises(ValueError, match=message):
        Run(**{"dataset": pair} | wrong(pair))


GRID = """
import sys, cobra
from cobra.experiments import Run, run_all

def mine(real, distance):
    weights = real.shares.sqrt()
    return distance(real.mean(weights / weights.sum(1, keepdim=True)))

data = [tuple(part.subset(slice(300)) for part in cobra.load(name)) for name in ("cmnist-fg", "cmnist-bg")]
runs = [Run(d, "dm", o, 1, s, "smoke") for d in data for o in ("vanilla", "cobra", mine) for s in range(3)]
run_all(runs, sys.argv[1], device=sys.argv[2]).to_csv(sys.argv[1] + ".csv")
"""


def test_an_objective_from_a_cell_runs_in_two_workers_is_killed_and_resumes(tmp_path):
    def start(store, device):
        command = [sys.executable, "-c", GRID, store, device]
        return subprocess.Popen(command, cwd=tmp_path, env=os.environ | {"OMP_NUM_THREADS": "1"})

    with start("killed", "cpu,cpu") as first:
        while len(list(tmp_path.glob("killed/results/*.json"))) < 2 and first.poll() is None:
            time.sleep(0.01)
        first.kill()
    assert first.returncode == -signal.SIGKILL
    assert start("killed", "cpu,cpu").wait() == start("unbroken", "cpu").wait() == 0
    resumed, unbroken = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("killed", "unbroken"))
    assert resumed[SCORES].equals(unbroken[SCORES]) and set(resumed.status) == {"done"}
    assert resumed.groupby(["dataset", "objective"]).size().tolist() == [3] * 6 and "mine" in set(resumed.objective)


@pytest.mark.parametrize(("images", "steps"), [(400, 1000), (10_000, 1000), (10_001, 3000), (60_000, 3000)])
def test_fast_trains_longer_on_large_full_data_alone_or_in_a_run(digits, images, steps):
    train = digits[0].subset(torch.arange(images) % len(digits[0]))
    alone = evaluation_recipe(train, "fast", {})
    assert alone.eval_steps == steps and alone == recipe_of(Run((train, digits[1]), objective="full"))


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize(
    ("name", "side", "images"),
    [
        ("cmnist-bg", 32, 60_000),
        ("cifar10s", 32, 50_000),
        ("utkface", 64, 20_813),
        ("bffhq", 64, 19_200),
        ("pacs-s", 224, 2_000),
        ("utkface-s", 224, 2_000),
        ("waterbirds", 224, 4_795),
    ],
)
def test_a_benchmark_by_name_gets_the_recipe_of_its_images(name, side, images, profile):
    assert recipe_of(Run(name, objective="full", profile=profile)) == real_data_recipe(profile, side, images=images)
    assert recipe_of(Run(name, profile=profile)) == cobra.Recipe.from_profile(profile, side=side)
