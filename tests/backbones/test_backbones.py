"""A user's own backbone, and what all backbones owe the loop."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import cobra
from cobra.backbones.base import Backbone
from cobra.backbones.batches import Batch
from cobra.backbones.catalog import distillation_passes
from cobra.backbones.dc import GradientMatching
from cobra.backbones.matching import DistributionMatching, Sums
from cobra.compute.augment import Augmentation
from cobra.compute.convolution import Convolution
from cobra.compute.counting import count_operations
from cobra.compute.networks import ConvNet, embed
from cobra.compute.runtime import Runtime
from cobra.distillation.loop import Distillation
from cobra.experiments import distilled_set
from cobra.method.objectives import OBJECTIVES

KINDS = {
    "dm": {},
    "dc": {"backbone": "dc"},
    "cafe": {"backbone": "cafe", "discrimination": 0.1},
    "mtt": {"backbone": "mtt", "step_size_lr": 1e-9},
    "kernel": {"distance": "kernel", "discrimination": 0.1},
}
ONE_STEP = {"iterations": 1, "outer_steps": 1, "optimizer": "sgd", "lr": 1.0, "precision": "fp32"}


def smoke(data, ipc=2, **settings):
    return cobra.distill(data, ipc, profile="smoke", **settings)


def step(data, **settings):
    """The gradient of the first pixel step."""
    return smoke(data, **ONE_STEP | settings | {"iterations": 0}).images - smoke(data, **ONE_STEP | settings).images


def close(ours, theirs):
    return (ours - theirs).norm() < 1e-3 * theirs.norm()


def pixels(network, images):
    return images


def test_the_guides_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, scope = (Path(__file__).parents[2] / "nbs/guide/extending.md").read_text(), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(code, scope)
    train, by_backbone = scope["train"], {"two_moments": scope["by_moments"], "MedianMatching": scope["by_medians"]}
    for name, small in by_backbone.items():
        assert small.recipe.backbone == f"custom:{name}"
        own = {"backbone": scope[name]}
        for other in ({"backbone": "dm"}, own | {"iterations": 0}, own | {"augment": False}):
            assert not torch.equal(small.images, cobra.distill(train, recipe=small.recipe, **other).images)
    last = re.findall(r"```python\n(.*?)```", page, re.S)[-1]
    table = Path("results/comparison.tex").read_text("utf-8")
    assert len(last.splitlines()) < 30 and all(name in table for name in ("Voting", "COBRA", "MNIST FG", "MNIST BG"))
    labels = distilled_set(scope["runs"][-1]).soft_labels
    assert (labels.amax(1) - 0.91).abs().max() > 1e-3  # they have moved from their start
    assert [small.recipe.backbone for small in scope["sets"]] == ["dm", "dc"]
    for small in scope["sets"]:
        assert small.recipe.objective == "custom:worst_group"
        assert not torch.equal(small.images, cobra.distill(train, recipe=small.recipe, objective="cobra").images)


@pytest.mark.parametrize("objective", ["vanilla", "cobra"])
def test_a_function_of_the_pixels_pulls_them_to_the_objectives_target(uneven, objective):
    settings = ONE_STEP | {"lr": 0.5, "real_batch": 100, "augment": False}  # one such step lands on the target
    small = smoke(uneven, 1, backbone=pixels, objective=objective, **settings)
    for label, picture in enumerate(small.pictures()):
        images, groups = uneven.images[uneven.labels == label] / 255, uneven.groups[uneven.labels == label]
        group_means = torch.stack([images[groups == group].mean(0) for group in groups.unique()])
        assert torch.allclose(picture, (images if objective == "vanilla" else group_means).mean(0), atol=1e-5)


@pytest.mark.parametrize("settings", [{}, KINDS["kernel"], {"objective": "fairdd", "discrepancy": "squared"}])
def test_dms_embedding_as_a_function_is_dm(uneven, settings):
    def halves(network, images):
        return embed(network, images).chunk(2, 1)

    assert torch.equal(smoke(uneven, backbone=halves, **settings).images, smoke(uneven, **settings).images)


def test_a_model_with_trainable_weights_can_give_the_features(uneven):
    model = nn.Conv2d(3, 2, 3)
    assert step(uneven, backbone=lambda network, images: model(images)).any() and model.weight.grad is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"backbone": lambda network, images: images.mean()}, "one row for each"),
        ({"backbone": lambda network, images: None}, "not .*NoneType"),
        ({"backbone": lambda network, images: images.detach()}, "differentiable"),
        ({"backbone": lambda images: images}, r"takes \(network, images\)"),
        ({"backbone": nn.Flatten()}, "lambda network, images"),
        ({"backbone": nn.Flatten}, "subclass of"),
        ({"backbone": DistributionMatching, "distance": "kernel"}, "KernelMatching"),
        ({"backbone": "custom:pixels"}, "Pass it again as backbone="),
    ],
)
def test_a_faulty_backbone_is_named(uneven, settings, message):
    with pytest.raises(ValueError, match=message):
        smoke(uneven, **settings)


def test_a_set_from_a_users_backbone_is_saved_and_continued(uneven, tmp_path):
    smoke(uneven, backbone=pixels).save(tmp_path / "set")
    small = cobra.Distilled.load(tmp_path / "set")
    assert cobra.distill(uneven, backbone=pixels, init=small).recipe == small.recipe
    assert cobra.evaluate(small, uneven, profile="smoke").recall.shape == (3, 3)
    with pytest.raises(ValueError, match="custom:pixels"):
        cobra.distill(uneven, init=small)


def test_a_backbone_may_learn_something_of_its_own(uneven):
    class Learner(Backbone):
        def __init__(self, *args):
            super().__init__(*args)
            self.step_size = torch.tensor(1.0, requires_grad=True)

        def learned(self):
            return [(self.step_size, 0.25)]

        def gradient(self, network, images, rng):
            (loss := self.step_size.square()).backward()
            return loss.detach(), torch.zeros_like(images)

    assert smoke(uneven, backbone=Learner, **ONE_STEP).step_size == 0.5


def test_a_run_lists_the_users_functions(uneven):
    def objective(real, distance):
        return distance(real.barycenter())

    recipe = cobra.Recipe.from_profile("smoke", ipc=1)
    assert Distillation(uneven, recipe, OBJECTIVES["cobra"], "convnet", 0, "cpu", "dm").functions == []
    assert Distillation(uneven, recipe, objective, ConvNet, 0, "cpu", pixels).functions == [objective, ConvNet, pixels]


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_leaves_nothing_in_the_backbone(uneven, kind):
    recipe = cobra.Recipe.from_profile("smoke", ipc=1, **KINDS[kind])
    run = Distillation(uneven, recipe, OBJECTIVES["cobra"], "convnet", 0, "cpu")
    before = dict(vars(run.backbone))
    run.iterate()
    assert vars(run.backbone).keys() == before.keys()
    assert all(getattr(run.backbone, name) is value for name, value in before.items())


@pytest.mark.parametrize("when", ["forward", "backward"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_step_that_runs_out_of_memory_is_taken_again_in_smaller_chunks(uneven, monkeypatch, caplog, kind, when):
    settings, forward = KINDS[kind] | ONE_STEP | {"objective": "fairdd"}, Convolution.forward
    start, expected = smoke(uneven, **settings | {"iterations": 0}), smoke(uneven, **settings)

    def fail(*_):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    def with_room_for_three(layer, x):
        if len(x) > 3 and when == "forward":
            fail()
        y = forward(layer, x)
        if len(x) > 3 and y.requires_grad:
            y.register_hook(fail)
        return y

    monkeypatch.setattr(Convolution, "forward", with_room_for_three)
    small = smoke(uneven, **settings)
    assert "out of memory" in caplog.text and close(small.images - start.images, expected.images - start.images)
    assert small.step_size == pytest.approx(expected.step_size)


@pytest.mark.parametrize("kind", KINDS)
def test_no_backbone_augments_under_autocast(uneven, monkeypatch, kind):
    apply, under_autocast = Augmentation.__call__, []

    def watched(self, images):
        under_autocast.append(torch.is_autocast_enabled("cpu"))
        return apply(self, images)

    monkeypatch.setattr(Augmentation, "__call__", watched)
    smoke(uneven, **KINDS[kind], precision="bf16", iterations=1)
    assert under_autocast and not any(under_autocast)


def awkward(channels, classes, size):
    """With groups, strides, padding that is not zeros, and a linear layer that sees many positions."""
    convs = [nn.Conv2d(channels, 4, (3, 4), padding="same", padding_mode="reflect"), nn.Conv2d(4, 6, 3, 2, groups=2)]
    return nn.Sequential(*convs, nn.Tanh(), nn.Linear(11, 2), nn.Flatten(), nn.Linear(6 * 7 * 2, classes))


@pytest.mark.parametrize("objective", ["fairdd", "cobra"])
@pytest.mark.parametrize("settings", [*KINDS.values(), KINDS["dc"] | {"network": awkward}], ids=[*KINDS, "awkward"])
def test_a_gpus_batching_gives_the_same_step(uneven, monkeypatch, settings, objective):
    expected = [step(uneven, **settings, objective=objective, seed=seed) for seed in range(3)]
    monkeypatch.setattr(Runtime, "batched", True)
    assert all(close(step(uneven, **settings, objective=objective, seed=seed), expected[seed]) for seed in range(3))


@pytest.mark.parametrize("kind", ["dm", "dc", "cafe", "kernel"])
def test_launches_on_a_gpu_do_not_grow_with_the_classes(kind):
    def launches(classes):
        rows = torch.arange(4 * classes)
        data = cobra.GroupedImages(torch.zeros(len(rows), 1, 8, 8, dtype=torch.uint8), rows // 4, rows % 2, std=0.5)
        recipe = cobra.Recipe.from_profile("smoke", ipc=1, outer_steps=1, **KINDS[kind])
        run = Distillation(data, recipe, OBJECTIVES["cobra"], "convnet", 0, "meta")
        return count_operations(run.iterate, "meta").launches

    assert launches(120) < launches(60) + 20


@pytest.mark.parametrize("settings", [{}, {"warmup_epochs": 2, "outer_steps": 3, "inner_epochs": 1}, {"teachers": 2}])
@pytest.mark.parametrize("backbone", ["dm", embed])
def test_the_cost_model_counts_the_images_that_dm_sends_through_the_network(digits, monkeypatch, backbone, settings):
    forward, passes = ConvNet.embed, []

    def counted(network, images):
        embeddings = forward(network, images)
        passes.append(len(images) * (3 if embeddings.requires_grad else 1))
        return embeddings

    monkeypatch.setattr(ConvNet, "embed", counted)
    recipe = cobra.Recipe.from_profile("smoke", ipc=2, factor=2, sampling="class", teacher_steps=2, **settings)
    small = cobra.distill(digits[0], backbone=backbone, recipe=recipe)
    assert sum(passes[1:]) == distillation_passes(small.recipe, 10)  # the first is the trial on two blank images


def test_fairdd_under_dc_launches_little_more_than_cobra(digits):
    def launches(objective):
        recipe = cobra.Recipe.from_profile("paper", backbone="dc", objective=objective, ipc=1, outer_steps=1, width=4)
        run = Distillation(digits[0], recipe.replace(compile=False), OBJECTIVES[objective], "convnet", 0, "meta")
        return count_operations(run.iterate, "meta").launches

    assert launches("fairdd") < 1.25 * launches("cobra")


@pytest.mark.parametrize("sizes", [[1, 0, 40, 3, 33, 0, 9, 2], [5, 1, 2, 8, 3], [0, 17, 4, 0, 0, 64, 65]])
def test_padded_rows_have_the_gradients_of_their_own_images(monkeypatch, sizes):
    torch.manual_seed(0)
    rows = np.arange(len(sizes)).repeat(sizes)
    batch = Batch.of(torch.randn(len(rows), 3, 8, 8), torch.from_numpy(rows % 2), torch.rand(len(rows)), rows)
    runtime = Runtime(torch.device("cpu"), torch.float32, False, "convnet", (3, 8, 8), 2, 4)
    network = runtime.new_network()
    monkeypatch.setattr(Runtime, "batched", True)
    parts = GradientMatching(None, None, None, runtime).measure(network, batch)
    losses = nn.functional.cross_entropy(network(batch.images), batch.labels, reduction="none") * batch.weights
    for row in range(len(sizes)):
        weights = [network.convs[0].weight, network.head.weight]
        first, last = torch.autograd.grad(losses[rows == row].sum(), weights, retain_graph=True)
        assert torch.allclose(parts[0][row], first.movedim(1, -1).flatten(1), atol=1e-4)
        assert torch.allclose(parts[-1][row], last, atol=1e-4)


def test_dc_holds_one_block_of_classes_at_a_time_and_takes_the_same_step(uneven, monkeypatch):
    settings, rows = {"backbone": "dc", "over_classes": "mean"}, []
    expected, measure = step(uneven, **settings), Sums.__init__
    monkeypatch.setattr("cobra.backbones.batches._BLOCK_VALUES", 0)
    monkeypatch.setattr(Sums, "__init__", lambda *arguments: rows.append(arguments[-1]) or measure(*arguments))
    assert close(step(uneven, **settings), expected) and rows == [1] * 6
