"""Soft labels, from the backbone that learns them to the model that learns from them."""

from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from fake_gpu import fake_gpu, needs_cuda_build
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier
from torch import nn
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder
from torchvision.transforms.functional import to_tensor

import cobra
from cobra import Distilled
from cobra.backbones.base import Backbone
from cobra.backbones.matching import DistributionMatching
from cobra.compute.training import Trainer
from cobra.distillation.loop import Distillation
from cobra.experiments import Run, distilled_set, run_all
from cobra.runs.interventions import rebalanced

VERSION_2 = Path(__file__).parents[1] / "fixtures" / "version2.safetensors"
ENCODER = nn.Sequential(nn.AvgPool2d(8), nn.Flatten())


def random_labels(count, classes):
    return (2 * torch.randn(count, classes, generator=torch.Generator().manual_seed(0))).softmax(1)


@pytest.fixture(scope="module")
def theirs(uneven):
    return Distilled.from_tensors(uneven.images[:14], random_labels(14, 3), uneven.class_names, profile="smoke")


class Drifting(DistributionMatching):
    """Its labels follow its images, so that they differ from row to row and from step to step."""

    label_lr = 0.3

    def gradient(self, network, images, rng):
        targets = images.detach().flatten(1)[:, : self.label_logits.shape[1]].softmax(1)
        F.cross_entropy(self.label_logits, targets).backward()
        return super().gradient(network, images, rng)


class Relabelling(DistributionMatching):
    """It computes its labels, and optimises none."""

    def gradient(self, network, images, rng):
        self.label_logits = images.detach().flatten(1)[:, :3]
        return super().gradient(network, images, rng)


def learn(data, backbone=Drifting, **settings):
    return cobra.distill(data, 2, backbone, profile="smoke", **{"factor": 2} | settings)


@pytest.mark.parametrize("smoothing", [0, 0.5])
def test_a_network_learns_as_in_plain_pytorch(uneven, smoothing):
    images = uneven.images[:14] / 255
    labels = random_labels(14, 3)
    torch.manual_seed(0)
    start = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Tanh(), nn.AvgPool2d(4), nn.Flatten(), nn.Linear(60, 3))
    small = Distilled.from_tensors(images, labels, uneven.class_names, mean=0.5, std=0.25, profile="paper")
    settings = {"eval_steps": 20, "eval_lr": 0.1, "eval_schedule": "linear", "eval_augment": False, "compile": False}
    report = cobra.evaluate(small, uneven, lambda: start, eval_label_smoothing=smoothing, **settings)

    network = deepcopy(start)
    optimizer = torch.optim.SGD(network.parameters(), 0.1, momentum=0.9, weight_decay=5e-4)
    targets = (1 - smoothing) * labels + smoothing / 3
    for step in range(20):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 20)
        optimizer.zero_grad()
        (-(targets * network((images - 0.5) / 0.25).log_softmax(1)).sum(1).mean()).backward()
        optimizer.step()
    expected = network((uneven.images / 255 - 0.5) / 0.25).softmax(1).detach()
    np.testing.assert_allclose(report.scores, expected, atol=1e-5)
    hard = cobra.evaluate(replace(small, soft_labels=None), uneven, lambda: start, **settings)
    assert np.abs(hard.scores - report.scores).max().max() > 0.02


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("classifier", ["convnet", make_pipeline(LogisticRegression(tol=1e-8))])
def test_a_probe_learns_as_in_plain_pytorch(uneven, classes, classifier):
    labels = random_labels(14, classes)
    small = Distilled.from_tensors(uneven.images[:14], labels, uneven.class_names[:classes])
    test = uneven.subset(uneven.labels < classes)
    report = cobra.evaluate(small, test, classifier, encoder=ENCODER, precision="fp32")

    embed = report.model[0].transform
    features = torch.tensor(embed(uneven.images[:14])).double()
    probe = nn.Linear(features.shape[1], classes).double()
    optimizer = torch.optim.LBFGS(probe.parameters(), max_iter=500, line_search_fn="strong_wolfe")
    penalty = 1 if classes == 2 else 0.5  # of two classes, scikit-learn penalises the difference of the weights

    def loss():
        optimizer.zero_grad()
        value = F.cross_entropy(probe(features), labels.double(), reduction="sum")
        value = value + penalty * probe.weight.square().sum()
        value.backward()
        return value

    optimizer.step(loss)
    expected = probe(torch.tensor(embed(test.images)).double()).softmax(1).detach()
    np.testing.assert_allclose(report.scores[small.class_names], expected, atol=2e-3)
    hard = cobra.evaluate(replace(small, soft_labels=None), test, classifier, encoder=ENCODER, precision="fp32")
    assert np.abs(hard.scores - report.scores).max().max() > 0.02


def test_any_classifier_with_weights_learns_them_and_any_other_is_refused(theirs, uneven, monkeypatch):
    tree = cobra.evaluate(theirs, uneven, DecisionTreeClassifier(), encoder=ENCODER)
    np.testing.assert_allclose(tree.scores[:14], random_labels(14, 3), atol=1e-6)  # a full tree recalls each label
    with pytest.raises(ValueError, match="cannot learn from soft labels"):
        cobra.evaluate(theirs, uneven, KNeighborsClassifier(), encoder=ENCODER)
    monkeypatch.setattr("cobra.kinds.soft_probing._MOST_VALUES", 100)
    with pytest.raises(ValueError, match="would need 42 rows.*Leave out the classifier"):
        cobra.evaluate(theirs, uneven, DecisionTreeClassifier(), encoder=ENCODER)
    assert cobra.evaluate(theirs, uneven, encoder=ENCODER).scores.notna().all().all()  # which needs no such rows


def test_a_class_can_be_learned_with_no_image_of_its_own(uneven, tmp_path):
    small = Distilled.from_tensors(uneven.images[:2], [[0.6, 0.4, 0], [0, 0.4, 0.6]], uneven.class_names)
    small.save(tmp_path / "set")
    small = Distilled.load(tmp_path / "set")
    assert small.labels.tolist() == [0, 2] and "<img" in small._repr_html_()
    assert cobra.evaluate(small, uneven, encoder=ENCODER).scores["b"].mean() == pytest.approx(0.4, abs=0.02)
    small.save_images(tmp_path / "pngs")
    assert ImageFolder(tmp_path / "pngs", allow_empty=True).targets == [0, 2]
    card = (tmp_path / "pngs/README.md").read_text("utf-8")
    assert all(words in card for words in ("allow_empty=True", "`p_0`", "made by external"))


def test_a_loader_and_the_exported_folder_give_each_image_its_soft_label(uneven, theirs, tmp_path):
    for name, small in {"theirs": theirs, "tiled": learn(uneven)}.items():
        images, labels = next(iter(DataLoader(small, batch_size=100)))
        assert torch.equal(labels, small.soft_labels) and torch.equal(small[1:3][1], labels[1:3])
        torch.testing.assert_close(images, small.decoded()[0])

        small.save_images(folder := tmp_path / name)
        table = pd.read_csv(folder / "metadata.csv")
        files = ImageFolder(folder, to_tensor)
        assert [str(folder / file) for file in table.file_name] == [path for path, _ in files.samples]
        assert torch.equal(torch.tensor(table[["p_0", "p_1", "p_2"]].to_numpy()).float(), labels)
        assert (torch.stack([image for image, _ in files]) - small.pictures()).abs().max() < 0.51 / 255


def test_a_version_2_file_opens():
    loaded = Distilled.load(VERSION_2)
    assert torch.equal(loaded.images, torch.arange(192.0).view(3, 1, 8, 8) / 96 - 1)
    assert loaded.soft_labels.tolist() == [[0.75, 0.25], [0.125, 0.875], [0.0, 1.0]]
    assert (loaded.labels.tolist(), loaded.class_names, loaded.source) == ([0, 1, 1], ["cat", "größe"], "a tool")
    assert (loaded.mean, loaded.std, loaded.recipe.ipc, loaded.recipe.eval_steps) == ((0.5,), (0.25,), 2, 150)


@pytest.mark.parametrize("change", [torch.log, lambda x: 2 * x, lambda x: x[1:], lambda x: x * torch.nan, np.asarray])
def test_a_set_holds_only_probabilities(theirs, change):
    with pytest.raises(ValueError, match="soft_labels must be"):
        replace(theirs, soft_labels=change(theirs.soft_labels))


def test_joining_matches_the_columns_by_name(uneven):
    soft = Distilled.from_tensors(uneven.images[:2], [[0.75, 0.25], [0.125, 0.875]], ["b", "a"], source="one")
    hard = Distilled.from_tensors(uneven.images[2:4], ["c", "b"], ["c", "b"], source="two")
    both = soft + hard
    assert (both.class_names, both.source) == (["b", "a", "c"], "one + two")
    assert both.soft_labels.tolist() == [[0.75, 0.25, 0], [1, 0, 0], [0.125, 0.875, 0], [0, 0, 1]]
    torch.testing.assert_close(both.pictures(), uneven.images[[0, 3, 1, 2]] / 255)
    tiled = learn(uneven)
    assert torch.equal((tiled + tiled).soft_labels, tiled.soft_labels.view(3, 8, 3).repeat(1, 2, 1).flatten(0, 1))


def test_the_set_keeps_the_labels_that_plain_pytorch_would_learn(uneven):
    targets = random_labels(24, 3)

    class Towards(Backbone):
        label_lr = 0.3

        def gradient(self, network, images, rng):
            loss = F.cross_entropy(self.label_logits, targets)
            loss.backward()
            return loss.detach(), torch.zeros_like(images)

    class ByHand(Towards):
        label_lr = None

        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.label_logits = start.clone().requires_grad_()

        def learned(self):
            return [(self.label_logits, 0.3)]

    start = (0.9 * torch.eye(3).repeat_interleave(8, 0) + 0.1 / 3).log()
    logits = start.clone().requires_grad_()
    optimizer = torch.optim.Adam([logits], 0.3, (0.5, 0.99))
    for _ in range(5):
        optimizer.zero_grad()
        F.cross_entropy(logits, targets).backward()
        optimizer.step()
    for backbone in (Towards, ByHand):
        torch.testing.assert_close(learn(uneven, backbone, iterations=5).soft_labels, logits.detach().softmax(1))


@pytest.mark.parametrize("shape", [(24, 3), (6, 3), (3, 8, 3), (3, 2, 3)])
def test_labels_that_the_set_would_lose_are_refused(uneven, shape):
    class Losing(DistributionMatching):
        def learned(self):
            return [(torch.zeros(shape, requires_grad=True), 0.1)]

    with pytest.raises(ValueError, match=r"self.label_logits, of shape \[24, 3\]"):
        learn(uneven, Losing)


def test_labels_without_a_gradient_or_of_the_wrong_shape_or_not_finite_are_named(uneven):
    with pytest.raises(ValueError, match="without a grad"):
        learn(uneven, type("Idle", (DistributionMatching,), {"label_lr": 0.1}))
    with pytest.raises(ValueError, match=r"must be a tensor \[24, 3\]"):
        learn(uneven, type("Short", (DistributionMatching,), {"label_logits": torch.zeros(6, 3)}))
    with pytest.raises(FloatingPointError, match="your own backbone"):
        learn(uneven, type("Wild", (DistributionMatching,), {"label_logits": torch.full((24, 3), torch.nan)}))


def test_the_matching_network_trains_on_the_current_labels(uneven, monkeypatch):
    after_one = learn(uneven, iterations=1, warmup_epochs=1, schedule="constant").soft_labels
    seen = []
    step = Trainer.step
    monkeypatch.setattr(Trainer, "step", lambda self, x, y, rate: seen.append(y) or step(self, x, y, rate))
    learn(uneven, iterations=2, warmup_epochs=1, schedule="constant")
    assert sorted(seen[1].tolist()) == sorted(after_one.tolist())


@pytest.mark.parametrize("backbone", [Drifting, Relabelling])
def test_a_checkpoint_keeps_them_bit_for_bit(uneven, tmp_path, monkeypatch, backbone):
    settings = {"iterations": 4, "warmup_epochs": 1}
    unbroken = learn(uneven, backbone, **settings)
    iterate = Distillation.iterate
    ran = []

    def crash_once(run):
        ran.append(run.done)
        iterate(run)
        if ran == [0, 1, 2]:
            raise KeyboardInterrupt

    monkeypatch.setattr(Distillation, "iterate", crash_once)
    with pytest.raises(KeyboardInterrupt):
        learn(uneven, backbone, **settings, checkpoint=tmp_path / "run")
    for _ in range(2):  # the second time, the checkpoint is of the finished run
        resumed = learn(uneven, backbone, **settings, checkpoint=tmp_path / "run")
        assert torch.equal(resumed.images, unbroken.images) and torch.equal(resumed.soft_labels, unbroken.soft_labels)
    assert ran == [0, 1, 2, 2, 3]


def test_a_stored_run_keeps_them_and_is_scored_on_them(uneven, tmp_path):
    run = Run((uneven, uneven), Drifting, ipc=2, profile="smoke", overrides={"iterations": 20, "eval_steps": 30})
    results = run_all([run], tmp_path, device="cpu")
    stored = distilled_set(run, tmp_path)
    assert torch.equal(stored.soft_labels, cobra.distill(uneven, backbone=Drifting, recipe=stored.recipe).soft_labels)
    assert results.accuracy[0] == pytest.approx(cobra.evaluate(stored, uneven).accuracy)
    assert results.accuracy[0] != pytest.approx(cobra.evaluate(replace(stored, soft_labels=None), uneven).accuracy)


def test_a_run_goes_on_from_a_sets_soft_labels(uneven):
    first = learn(uneven)
    backwards = uneven.replace(labels=2 - uneven.labels, class_names=uneven.class_names[::-1])
    expected = first.soft_labels.view(3, 8, 3).flip(0, 2).flatten(0, 1)
    torch.testing.assert_close(learn(backwards, "dm", init=first).soft_labels, expected)
    torch.testing.assert_close(learn(backwards, init=first, iterations=0).soft_labels, expected)
    assert 0 < (learn(backwards, init=first, iterations=1).soft_labels.log() - expected.log()).abs().max() < 0.61


def test_a_run_goes_on_from_another_tools_set(uneven, theirs):
    labels = 0.7 * torch.eye(3).repeat(2, 1) + 0.1
    even = Distilled.from_tensors(uneven.images[:6], labels, uneven.class_names)
    ours = cobra.distill(uneven, init=even, iterations=0)
    assert ours.source is None and ours.recipe == cobra.Recipe.from_profile(ipc=2, side=16, iterations=0)
    torch.testing.assert_close((ours.pictures(), ours.soft_labels), (even.pictures(), even.soft_labels))
    with pytest.raises(ValueError, match="as many in each"):
        cobra.distill(uneven, init=theirs)


def test_rebalancing_repeats_each_image_with_its_label(uneven):
    small = learn(uneven)
    grown = rebalanced(small, uneven, 0, "cpu")
    rows = torch.cdist(grown.images.flatten(1), small.decoded()[0].flatten(1)).argmin(1)
    assert len(grown) == 3 * len(small) and torch.equal(grown.soft_labels, small.soft_labels[rows])


@needs_cuda_build
@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_learning_and_scoring_agree_with_the_cpu(uneven, kind):
    def scores(device):
        small = learn(uneven, precision="fp32", warmup_epochs=1, optimizer="sgd", lr=1e-3, device=device)
        small = learn(uneven, "dm", init=small, precision="fp32", iterations=0, device=device)
        assert small.soft_labels.device.type == "cpu"
        return cobra.evaluate(small, uneven, device=device).scores

    with fake_gpu(kind):
        found = scores(kind)
    np.testing.assert_allclose(found, scores("cpu"), atol=1e-3)
