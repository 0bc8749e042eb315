"""Stored files outlast a release.

The folders release1, release2 and release3 in tests/fixtures were written by the commits b09b354 (cobra 0.1), 013d294
and 4a1960d (both cobra 0.2). Each checkpoint there was stopped after two iterations of four.
"""

import json
import shutil
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
import torch

import cobra
from cobra.distillation import checkpoints
from cobra.distillation.loop import Distillation
from cobra.experiments import Run, distilled_set, run_all
from cobra.runs import identity, jobs

FIXTURES = Path(__file__).parents[1] / "fixtures"
SMOKE = {"ipc": 1, "profile": "smoke", "iterations": 4, "precision": "fp32"}


@pytest.fixture
def copy_of(tmp_path):
    """Opening a store or a checkpoint writes to it, so a test works on a copy of a release's files."""
    return lambda release: shutil.copytree(FIXTURES / release, tmp_path / release)


@pytest.fixture
def first_run():
    """The finished run in the store of cobra 0.1. Its profile is gone, so the recipe in its set stands in for that."""
    (path,) = FIXTURES.glob("release1/store/sets/*.safetensors")
    old = cobra.Distilled.load(path)
    return Run("cmnist-fg", ipc=1, profile="fast", draw=1, overrides=vars(old.recipe))


@pytest.fixture
def iterations(monkeypatch):
    done, iterate = [], Distillation.iterate
    monkeypatch.setattr(Distillation, "iterate", lambda run: done.append(run.done) or iterate(run))
    return done


@pytest.fixture
def eight():
    images = (torch.arange(8 * 3 * 8 * 8) * 37 % 256).to(torch.uint8).view(8, 3, 8, 8)
    return cobra.GroupedImages(images, [0, 1] * 4, [0, 0, 1, 1] * 2)


@pytest.fixture
def eight_rows(eight):
    values = eight.images.flatten(1)[:, :3].float() + torch.arange(8.0)[:, None] ** 2
    return cobra.GroupedVectors(values, [0, 1] * 4, [0, 0, 1, 1] * 2)


def test_a_store_of_the_first_release_is_found_and_resumed(copy_of, first_run, iterations, tmp_path):
    store = copy_of("release1") / "store"
    stopped = replace(first_run, seed=1)
    results = run_all([first_run, stopped], store, device="cpu")
    assert set(results.status) == {"done"}
    assert results.accuracy[0] == 10.35
    assert iterations == [2, 3]
    resumed = distilled_set(stopped, store).images
    unbroken = distilled_set(stopped, tmp_path / "new").images
    torch.testing.assert_close(resumed, unbroken, atol=1e-3, rtol=0)  # another processor did the first half


def test_results_on_the_old_colours_are_not_mixed_with_new_ones(copy_of, first_run):
    results = run_all([first_run, replace(first_run, draw=2)], copy_of("release1") / "store", budget=0)
    assert results.status.tolist() == ["done", "not run"]
    assert results.draw.tolist() == [1, 2]


@pytest.mark.parametrize("release", ["release2", "release3"])
def test_a_store_of_a_later_release_gives_its_result_and_its_set(release, copy_of, iterations):
    store = copy_of(release) / "store"
    run = Run("cmnist-fg", ipc=1, profile="smoke", overrides={"precision": "fp32"})
    assert run_all([run], store, budget=0).accuracy[0] == 11.0
    assert len(distilled_set(run, store)) == 10
    assert not iterations


def test_a_run_on_rows_that_were_encoded_otherwise_is_not_reused(copy_of, eight_rows):
    store = copy_of("release3") / "store"
    run = Run((eight_rows, eight_rows), ipc=2, profile="smoke")
    assert run_all([run], store, budget=0).status[0] == "not run"


@pytest.mark.parametrize("release", ["release1", "release2", "release3"])
def test_an_old_checkpoint_is_resumed(release, copy_of, iterations, eight):
    resumed = cobra.distill(eight, checkpoint=copy_of(release) / "distill.checkpoint", **SMOKE)
    assert iterations == [2, 3]
    torch.testing.assert_close(resumed.images, cobra.distill(eight, **SMOKE).images, atol=1e-3, rtol=0)


@pytest.mark.parametrize("release", ["release2", "release3"])
def test_an_old_set_of_images_is_the_one_that_its_recipe_still_makes(release, eight):
    old = cobra.Distilled.load(FIXTURES / release / "images.safetensors")
    new = cobra.distill(eight, **SMOKE)
    assert old.recipe == new.recipe
    torch.testing.assert_close(old.images, new.images, atol=1e-3, rtol=0)


def test_an_old_set_of_vectors_gives_its_vectors_and_its_score(eight_rows):
    old = cobra.DistilledVectors.load(FIXTURES / "release3/rows.safetensors")
    assert pd.DataFrame(old.x).to_csv(index=False, lineterminator="\n") == (FIXTURES / "release3/rows.csv").read_text()
    assert cobra.evaluate(old, eight_rows).accuracy == 75.0


def test_an_old_table_gives_its_rows_also_once_it_is_saved_again(tmp_path):
    old = cobra.DistilledVectors.load(FIXTURES / "release3/table.safetensors")
    old.save(tmp_path / "again")
    for small in (old, cobra.DistilledVectors.load(tmp_path / "again")):
        assert (
            small.to_frame().to_csv(index=False, lineterminator="\n") == (FIXTURES / "release3/table.csv").read_text()
        )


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
    for case in json.loads((FIXTURES / "released/keys.json").read_text()):
        job = jobs.make_job(Run("cmnist-fg", **case["run"]), None, "a machine", memo)
        assert (job.set_key, job.key, identity.recipe_hash(job.run)) == (case["set"], case["result"], case["recipe"])
