"""The plan's estimate of time, for encoders and for runs that were stopped."""

from dataclasses import replace

import pytest
import torch
from torch import nn

from cobra.compute.training import Trainer
from cobra.distillation.loop import Distillation
from cobra.experiments import Run, run_all
from cobra.runs import runner
from cobra.runs.jobs import compute, make_job
from cobra.runs.plan import Clock
from cobra.runs.remaining import with_encoder_work
from cobra.runs.store import Store

pytestmark = pytest.mark.filterwarnings("ignore:This report may mislead")


@pytest.fixture
def estimate(tmp_path, monkeypatch):
    """Returns the first estimate of `run_all` for some runs, at one second a unit. Nothing is run."""
    monkeypatch.setenv("COBRA_CACHE", str(tmp_path / "cache"))

    def first_estimate(*runs):
        told = []
        with monkeypatch.context() as patch:
            patch.setattr(runner, "_clock", lambda *_: Clock("", lambda precision: 1))
            patch.setattr(runner, "_tell_plan", lambda needed, todo, seconds, *_: told.append(seconds))
            patch.setattr(runner, "_dispatch", lambda *_: iter([]))
            run_all(runs, tmp_path, device="cpu")
        return told[0]

    return first_estimate


@pytest.mark.parametrize("channels", [50, 5000])
def test_an_encoder_is_priced_by_its_operations_and_each_photo_is_embedded_once(uneven, tmp_path, estimate, channels):
    encoder = nn.Sequential(nn.Conv2d(3, channels, 8), nn.AdaptiveAvgPool2d(1))
    photo = 1 + 2 * (3 * 8 * 8) * channels * (9 * 17) / 1.25e8
    run = Run((uneven, uneven.subset(slice(20))), ipc=2, profile="smoke", encoder=encoder)
    own_passes = 6 * (2 * 3 + 1)  # six images, in two steps and in the evaluation
    assert estimate(run) == pytest.approx(photo * (38 + 20 + own_passes))
    assert estimate(run, replace(run, seed=1)) == pytest.approx(photo * (38 + 20 + 2 * own_passes))
    run_all([replace(run, objective="herded")], tmp_path, device="cpu")
    assert estimate(run) == pytest.approx(photo * own_passes)


def test_resnet18_takes_the_work_that_older_results_are_read_with(uneven):
    job = make_job(Run((uneven, uneven), encoder=pytest.importorskip("timm").create_model("resnet18")), None, "", {})
    with pytest.warns(UserWarning, match="enlarged"):
        assert with_encoder_work(job, "cpu", {}).sizes.encoder == pytest.approx(job.sizes.encoder, rel=0.01)


def stop(run, store, monkeypatch, owner, method, after):
    """Do `run` until `method` has been called so many times, and leave its checkpoint."""
    calls = []
    real = getattr(owner, method)

    def counted(*arguments):
        if len(calls) == after:
            raise TimeoutError
        calls.append(1)
        return real(*arguments)

    with monkeypatch.context() as patch, pytest.raises(TimeoutError):
        patch.setattr(owner, method, counted)
        patch.setattr("cobra.support.snapshots.Snapshot.save_if_due", lambda self, state, last=0: self._save(state()))
        compute(make_job(run, None, "", {}), Store(store), "cpu", wait=True)


@pytest.mark.parametrize("length", [{"eval_steps": 4}, {"eval_steps": None, "eval_epochs": 2, "eval_batch": 2}])
def test_a_stopped_run_is_priced_by_what_is_left(uneven, tmp_path, monkeypatch, estimate, length):
    run = Run((uneven, uneven), ipc=1, profile="smoke", eval_runs=2, overrides={"iterations": 4, **length})
    evaluation = estimate(replace(run, overrides=run.overrides | {"iterations": 0}))
    distillation = estimate(run) - evaluation
    assert distillation > 0 and evaluation > 0

    stop(run, tmp_path, monkeypatch, Distillation, "iterate", after=3)
    assert estimate(run) == pytest.approx(distillation / 4 + evaluation)
    stop(run, tmp_path, monkeypatch, Trainer, "step", after=1)
    assert estimate(run) == pytest.approx(evaluation * 7 / 8)
    stop(run, tmp_path, monkeypatch, Trainer, "step", after=5)
    assert estimate(run) == pytest.approx(evaluation * 2 / 8)

    (checkpoint,) = tmp_path.glob("results/*.checkpoint")
    torch.save([], checkpoint)
    assert estimate(run) == pytest.approx(evaluation / 2)
