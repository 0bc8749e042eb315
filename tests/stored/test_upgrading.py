"""Stores and checkpoints outlast a release. Those in fixtures/release1 were written by cobra 0.1."""

import json
import shutil
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pytest
import torch

import cobra
from cobra.distillation import checkpoints
from cobra.distillation.loop import Distillation
from cobra.experiments import Run, distilled_set, run_all
from cobra.runs import identity, jobs

TINY = {"iterations": 4, "width": 8, "real_batch": 10, "eval_steps": 2, "eval_width": 8}
TINY |= {"optimizer": "sgd", "momentum": 0, "precision": "fp32", "compile": False}
OLD_RUN = Run("cmnist-fg", ipc=1, profile="fast-v1", overrides=TINY)


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "fixtures/release1", tmp_path / "old")


@pytest.fixture
def iterations(monkeypatch):
    done, iterate = [], Distillation.iterate
    monkeypatch.setattr(Distillation, "iterate", lambda run: done.append(run.done) or iterate(run))
    return done


@pytest.fixture
def eight():
    images = (torch.arange(8 * 3 * 8 * 8) * 37 % 256).to(torch.uint8).view(8, 3, 8, 8)
    return cobra.GroupedImages(images, [0, 1] * 4, [0, 0, 1, 1] * 2)


def test_an_old_store_is_found_and_resumed(old, iterations, tmp_path):
    stopped = replace(OLD_RUN, seed=1)
    results = run_all([OLD_RUN, stopped], old / "store", device="cpu")
    assert set(results.status) == {"done"} and iterations == [2, 3] and results.accuracy[0] == 10.35
    resumed, unbroken = (distilled_set(stopped, store).images for store in (old / "store", tmp_path / "new"))
    torch.testing.assert_close(resumed, unbroken, atol=1e-3, rtol=0)  # another processor did the first half


def test_results_on_the_old_colours_are_not_mixed_with_new_ones(old):
    results = run_all([OLD_RUN, replace(OLD_RUN, draw=2)], old / "store", budget=0)
    assert results.status.tolist() == ["done", "not run"] and results.draw.tolist() == [1, 2]


def test_an_old_checkpoint_is_resumed(old, iterations, eight):
    distill = partial(cobra.distill, eight, ipc=1, profile="smoke", iterations=4, precision="fp32")
    resumed = distill(checkpoint=old / "distill.checkpoint")
    assert iterations == [2, 3]
    torch.testing.assert_close(resumed.images, distill().images, atol=1e-3, rtol=0)


def test_a_new_field_changes_a_key_only_when_it_is_set(monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Later(cobra.Recipe):
        dropout: float = 0.0
        eval_dropout: float = 0.0

        def __post_init__(self): ...

    def keys(**new):
        monkeypatch.setattr(identity, "recipe_of", lambda run: Later(**vars(before.recipe), **new))
        job = jobs.make_job(before.run, None, "", {})
        return job.set_key == before.set_key, job.key == before.key

    before = jobs.make_job(Run("cmnist-fg", profile="smoke"), None, "", {})
    assert [keys(), keys(eval_dropout=0.1), keys(dropout=0.1)] == [(True, True), (True, False), (False, False)]


def test_a_checkpoint_refuses_another_version_of_the_method(eight, tmp_path, monkeypatch):
    distill = partial(cobra.distill, eight, ipc=1, profile="smoke", checkpoint=tmp_path / "run")
    distill()
    monkeypatch.setattr(checkpoints, "METHOD_VERSION", 2)
    with pytest.raises(ValueError, match="version 1 of the method"):
        distill()


def scaled(factor):
    return lambda real, distance: distance(real.barycenter() * factor)


def linear(width):
    return lambda: torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(192, width), torch.nn.Linear(width, 2))


@pytest.mark.parametrize(
    ("argument", "first", "second"),
    [
        ("objective", lambda real, d: d(real.mean(real.shares)), lambda real, d: d(real.mean(real.uniform))),
        ("objective", scaled(1), scaled(2)),
        ("network", linear(3), linear(4)),
        ("backbone", lambda network, x: network(x), lambda network, x: network(x).relu()),
    ],
)
def test_a_checkpoint_refuses_another_function_of_the_same_name(eight, tmp_path, argument, first, second):
    distill = partial(cobra.distill, eight, ipc=1, profile="smoke", checkpoint=tmp_path / "run")
    assert torch.equal(distill(**{argument: first}).images, distill(**{argument: first}).images)
    with pytest.raises(ValueError, match="another function of the same name"):
        distill(**{argument: second})


def test_every_key_and_hash_is_the_one_that_cobra_0_2_gave():
    memo = {}
    for case in json.loads((Path(__file__).parents[1] / "fixtures/released/keys.json").read_text()):
        job = jobs.make_job(Run("cmnist-fg", **case["run"]), None, "a machine", memo)
        assert (job.set_key, job.key, identity.recipe_hash(job.run)) == (case["set"], case["result"], case["recipe"])
