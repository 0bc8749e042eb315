"""An objective that knows its step and its classes, and keeps state."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from fake_gpu import fake_gpu, needs_cuda_build

import cobra
from cobra.backbones import batches
from cobra.backbones.base import Backbone
from cobra.method.objectives import GroupStatistics

GUIDE = (Path(__file__).parents[2] / "nbs/guide/extending.md").read_text("utf-8")
METHODS = {
    "dm": {},
    "dc": {"backbone": "dc"},
    "cafe": {"backbone": "cafe"},
    "kernel": {"distance": "kernel"},
    "mtt": {"backbone": "mtt"},
    "encoder": {"encoder": torch.nn.Sequential(torch.nn.AvgPool2d(4), torch.nn.Flatten())},
    "rows": {},
    "rows, dm": {"backbone": "dm"},
}


def from_the_guide(name):
    scope = {"torch": torch}
    exec(re.search(rf"def {name}\(.*?\n\n\n", GUIDE, re.S)[0], scope)
    return scope[name]


group_dro = from_the_guide("group_dro")


@pytest.fixture
def distill(uneven, monkeypatch):
    """Distils by one of METHODS, with the classes in blocks of one wherever a backbone has blocks."""
    monkeypatch.setattr(batches, "_BLOCK_VALUES", 1)
    rows = cobra.GroupedVectors(uneven.images.flatten(1)[:, :5] / 255, uneven.labels, uneven.groups)

    def distill(method, objective, **settings):
        data = rows if method.startswith("rows") else uneven
        small = cobra.distill(data, 2, objective=objective, profile="smoke", **METHODS[method] | settings)
        return small.vectors if method.startswith("rows") else small.images

    return distill


@pytest.mark.parametrize("method", METHODS)
def test_each_step_names_each_class_once_and_rightly(distill, uneven, method):
    calls = []

    def noting(real, distance):
        calls.append(real)
        return distance(real.barycenter())

    distill(method, noting, iterations=2)
    steps = 4 if method == "dc" else 2
    seen = [(real.step, label) for real in calls for label in real.classes.tolist()]
    assert seen == [(step, label) for step in range(steps) for label in range(1 if method == "mtt" else 3)]
    assert {(real.step_count, real.class_count) for real in calls} == {(steps, 3)}
    if method != "mtt":  # each class has other groups
        present = torch.tensor(uneven.counts().to_numpy() > 0)
        assert all(torch.equal(real.present, present[real.classes]) for real in calls)


def test_the_guides_group_dro_is_group_dro(uneven):
    """Against plain PyTorch, with the pixels as the statistic and every real image in each batch."""
    settings = {"backbone": lambda network, images: images, "objective": group_dro, "profile": "smoke", "ipc": 1}
    settings |= {"optimizer": "sgd", "momentum": 0, "schedule": "constant", "lr": 0.1, "precision": "fp32"}
    settings |= {"real_batch": 100, "augment": False}
    start = cobra.distill(uneven, **settings, iterations=0)
    found = cobra.distill(uneven, **settings, iterations=8)
    for label, image in enumerate(start.images):
        real = start.normalize(uneven.images[uneven.labels == label])
        groups = uneven.groups[uneven.labels == label]
        means = torch.stack([real[groups == group].mean(0) for group in groups.unique()])
        weights = torch.ones(len(means))
        for _ in range(8):
            losses = (means - image).square().sum((1, 2, 3))
            weights = weights * (0.1 * losses / losses.sum()).exp()
            weights = weights / weights.sum()
            image = image - 0.1 * 2 * (weights[:, None, None, None] * (image - means)).sum(0)
        torch.testing.assert_close(found.images[label], image, atol=1e-4, rtol=0)
        assert (weights - weights.mean()).abs().max() > 0.005


def failing_once(monkeypatch, step, error):
    """Raise `error` in `step`, after the objective has updated its state for the last class."""
    total = Backbone.total
    raised = []

    def failing(backbone, losses, classes):
        calls.append(backbone.objective.step)
        per_step = calls.count(0)
        if not raised and calls.count(step) == per_step:
            raised.append(error)
            raise error
        return total(backbone, losses, classes)

    calls = []
    monkeypatch.setattr(Backbone, "total", failing)
    return calls


@pytest.mark.parametrize("method", METHODS)
def test_group_dro_is_resumed_bit_for_bit(distill, tmp_path, monkeypatch, recwarn, method):
    def forgetful(real, distance):
        if real.step == 2:
            real.state.clear()
        return group_dro(real, distance)

    unbroken = distill(method, group_dro, iterations=4)
    assert not torch.equal(unbroken, distill(method, forgetful, iterations=4))
    calls = failing_once(monkeypatch, 2, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        distill(method, group_dro, iterations=4, checkpoint=tmp_path / "run")
    before = len(calls)
    assert torch.equal(distill(method, group_dro, iterations=4, checkpoint=tmp_path / "run"), unbroken)
    assert calls[before] == 2 and not [one for one in recwarn if "real.state" in str(one.message)]


def test_a_step_that_runs_out_of_memory_updates_the_state_once(distill, monkeypatch):
    counts = []

    def counting(real, distance):
        real.state = {"calls": real.state.get("calls", torch.zeros(())).add_(1)}
        counts.append(int(real.state["calls"]))
        return distance(real.barycenter())

    failing_once(monkeypatch, 1, torch.OutOfMemoryError("CUDA out of memory."))
    distill("dm", counting, iterations=3)
    assert counts == [1, 2, 3, 4, 5, 6, 4, 5, 6, 7, 8, 9]


@pytest.mark.parametrize(
    ("entry", "remedy"),
    [
        (lambda losses: {"weights": np.zeros(3)}, "as_tensor"),
        (lambda losses: {"weights": np.float64(1)}, "as_tensor"),
        (lambda losses: {"weights": [losses.detach()]}, "as_tensor"),
        (lambda losses: {"weights": losses}, "detach"),
        (lambda losses: {torch.tensor(0): 1}, "strings or ints"),
    ],
)
def test_state_that_a_checkpoint_could_not_hold_is_refused_at_once(distill, entry, remedy):
    def keeping(real, distance):
        losses = distance(real.barycenter())
        real.state.update(entry(losses))
        return losses

    with pytest.raises(ValueError, match=remedy):
        distill("dm", keeping)


def test_resuming_an_objective_with_state_of_its_own_warns(distill, tmp_path, monkeypatch):
    class Annealed:
        weight = 1.0

        def __call__(self, real, distance):
            self.weight *= 0.9
            return self.weight * distance(real.barycenter())

    failing_once(monkeypatch, 2, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        distill("dm", Annealed(), iterations=4, checkpoint=tmp_path / "run")
    with pytest.warns(UserWarning, match="Keep them in real.state"):
        distill("dm", Annealed(), iterations=4, checkpoint=tmp_path / "run")


def test_a_backbone_that_gives_some_classes_must_say_which(distill):
    class OneClass(Backbone):
        def gradient(self, network, images, rng):
            real = GroupStatistics(torch.ones(1, 1), self.recipe, lambda: torch.ones(1, 1, 1))
            return self.objective(real, lambda target: target[..., 0]).sum(), torch.zeros_like(images)

    with pytest.raises(ValueError, match="1 of the 3 classes.*classes="):
        distill("dm", group_dro, backbone=OneClass)


@needs_cuda_build
def test_state_is_resumed_onto_the_gpu(distill, tmp_path, monkeypatch):
    settings = {"iterations": 3, "precision": "fp32"}
    on_cpu = distill("dm", group_dro, device="cpu", **settings)
    failing_once(monkeypatch, 2, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        distill("dm", group_dro, device="cpu", checkpoint=tmp_path / "run", **settings)
    with fake_gpu():
        resumed = distill("dm", group_dro, device="cuda", checkpoint=tmp_path / "run", **settings)
    torch.testing.assert_close(resumed, on_cpu, atol=1e-3, rtol=0)
