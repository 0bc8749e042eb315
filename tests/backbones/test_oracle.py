"""One step of the tuned path against the plain one, from the same network and the same random draws."""

import copy
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import oracle
import pytest
import torch
from scipy import ndimage

import cobra
from cobra.backbones import batches, matching, mmd, mtt
from cobra.backbones.experts import Experts
from cobra.compute import augment, convolution, runtime, training
from cobra.compute.kernels import NormReluPool
from cobra.compute.sampling import RealImages

OBJECTIVES = ["vanilla", "fairdd", "cobra"]
ONE_STEP = {"iterations": 1, "outer_steps": 1, "warmup_epochs": 0, "width": 16, "lr": 1.0, "precision": "fp32"}
SMALL_MTT = {"experts": 1, "start_epochs": 2, "expert_span": 1, "student_steps": 3, "step_size_lr": 1e-6}

pytestmark = pytest.mark.filterwarnings("ignore:.*has no effect")  # grids give every backbone the same keywords


@pytest.fixture
def seen(monkeypatch):
    """Records the random choices of a run, so that the oracle can repeat them."""
    record = SimpleNamespace(networks=[], augmentations=[], draws=[], segments=[], steps=[])

    def spy(owner, name, notes, keep=lambda result: result):
        original = getattr(owner, name)

        def wrapper(*args, **kwargs):
            result = original(*args, **kwargs)
            notes.append(keep(result))
            return result

        monkeypatch.setattr(owner, name, wrapper)

    spy(runtime.Runtime, "new_network", record.networks, copy.deepcopy)
    spy(RealImages, "draw", record.draws)
    spy(Experts, "segment", record.segments)
    spy(mtt, "_student_step", record.steps, lambda losses: torch.cat([loss.args[0] for loss in losses]))
    for module in (batches, mmd, mtt, training):
        spy(module, "draw_augmentation", record.augmentations)
    return record


def plain_copy(network, data):
    """The oracle's ConvNet with the same weights. It keeps its random convolution biases, which must not matter."""
    plain = oracle.ConvNet(3, len(data.class_names), data.images.shape[2:], network.convs[0].out_channels)
    assert plain.load_state_dict(network.state_dict(), strict=False).unexpected_keys == []
    return plain


def plain_augmentation(transform):
    return lambda images: oracle.augment(images, transform.operation.__name__, transform.draws)


def normalised(data):
    return (data.images / 255 - torch.tensor(data.mean)[:, None, None]) / torch.tensor(data.std)[:, None, None]


def oracle_loss(data, recipe, pixels, seen):
    classes, net = len(data.class_names), plain_copy(seen.networks[-1], data)
    drawn = seen.augmentations[-1:] * classes if recipe.distance == "kernel" else seen.augmentations[-classes:]
    augmentations = list(map(plain_augmentation, drawn)) if recipe.augment else [torch.clone] * classes
    synthetic = [
        transform(own) for transform, own in zip(augmentations, oracle.tiles(pixels, recipe.factor).chunk(classes))
    ]
    real = []
    for label, (transform, draw) in enumerate(zip(augmentations, seen.draws[-classes:])):
        rows = torch.from_numpy(np.concatenate(draw))
        assert (data.labels[rows] == label).all() and len(rows.unique()) == len(rows)
        real.append(
            [transform(normalised(data)[rows[data.groups[rows] == group]]) for group in data.groups[rows].unique()]
        )
    if recipe.distance == "kernel":
        return oracle.kernel_loss(net, recipe.objective, synthetic, real, recipe.discrimination)
    if recipe.backbone == "dm":
        distance = {"squared": oracle.squared, "l1": oracle.l1}[recipe.distance]
        return oracle.dm_loss(net, recipe.objective, synthetic, real, distance, recipe.over_groups == "sum")
    if recipe.backbone == "cafe":
        weighting = recipe.layer_weights, recipe.over_classes == "mean", recipe.discrimination
        return oracle.cafe_loss(net, recipe.objective, synthetic, real, *weighting)
    return oracle.dc_loss(net, recipe.objective, synthetic, real)


def relative_error(ours, theirs):
    return ((ours - theirs).norm() / theirs.norm()).item()


def step_error(data, seen, backbone, objective, **settings):
    settings = {"ipc": 3, "backbone": backbone, "objective": objective, "profile": "paper", **ONE_STEP, **settings}
    pixels = cobra.distill(data, **settings | {"iterations": 0}).images.requires_grad_()
    small = cobra.distill(data, **settings)
    (gradient,) = torch.autograd.grad(oracle_loss(data, small.recipe, pixels, seen), pixels)
    assert seen.networks[-1].norms[0].fused == (settings.get("compile") is True)
    return relative_error(pixels.detach() - small.images, gradient)


@pytest.mark.parametrize("compiled", [False, True], ids=["eager", "compiled"])
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("backbone", ["dm", "dc", "idc", "cafe"])
def test_a_step_agrees(uneven, seen, backbone, objective, compiled):
    assert step_error(uneven, seen, backbone, objective, real_batch=9, compile=compiled) < 1e-3


@pytest.mark.parametrize("backbone", ["dm", "dc", "cafe"])
def test_a_step_agrees_at_the_papers_width(uneven, seen, monkeypatch, backbone):
    monkeypatch.setattr("cobra.compute.kernels._compiled", lambda formula, *_: formula)  # spares a compile
    monkeypatch.setattr(convolution, "winograd", convolve := Mock(wraps=convolution.winograd))
    assert step_error(uneven, seen, backbone, "cobra", real_batch=9, compile=True, width=128) < 1e-2
    assert any(call.args[0].requires_grad for call in convolve.call_args_list)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("backbone", ["dm", "dc", "cafe"])
def test_a_step_agrees_with_draws_per_group_and_augmentation(uneven, seen, backbone, seed):
    settings = {"sampling": "group", "real_batch": 6, "augment": True, "factor": 3, "seed": seed}
    assert step_error(uneven, seen, backbone, "cobra", **settings) < 1e-3


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("backbone", ["dm", "dc", "cafe"])
def test_a_step_agrees_in_tiny_chunks_and_blocks(uneven, seen, monkeypatch, backbone, objective):
    monkeypatch.setattr(runtime, "_CPU_CHUNK_BYTES", 0)
    monkeypatch.setattr(matching, "_KEPT_VALUES", 0)
    monkeypatch.setattr(batches, "_BLOCK_VALUES", 0)
    assert step_error(uneven, seen, backbone, objective) < 1e-3


@pytest.mark.parametrize("sampling", ["class", "group"])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_kernel_step_agrees(uneven, seen, monkeypatch, objective, sampling):
    monkeypatch.setattr(runtime, "_CPU_CHUNK_BYTES", 0)
    settings = {"distance": "kernel", "over_groups": "mean", "sampling": sampling, "real_batch": 12, "factor": 2}
    assert step_error(uneven, seen, "dm", objective, **settings) < 1e-3


@pytest.mark.parametrize("objective", ["vanilla", "cobra"])
def test_a_kernel_step_with_its_classifier_agrees(digits, seen, objective):
    few = digits[0].subset(digits[0].labels < 3)
    few = cobra.GroupedImages(few.images, few.labels, few.groups % 3)
    settings = {"distance": "kernel", "discrimination": 1, "sampling": "group", "real_batch": 12, "width": 4}
    assert step_error(few, seen, "dm", objective, **settings) < 1e-2  # the oracle finds the scale on a grid


def test_a_smoothed_step_solves_its_linear_system(uneven):
    settings = {"ipc": 2, "profile": "paper", **ONE_STEP}
    start = cobra.distill(uneven, **settings | {"iterations": 0}).images
    plain, smooth = ((start - cobra.distill(uneven, **settings, smoothing=s).images).numpy() for s in (0, 2))
    for axis in (2, 3):
        smooth = ndimage.convolve1d(smooth, [-2, 5, -2], axis, mode="nearest")
    assert relative_error(torch.from_numpy(smooth), torch.from_numpy(plain)) < 1e-3


@pytest.mark.skipif(not runtime.has_bf16(torch.device("cpu")), reason="this processor has no bf16")
@pytest.mark.parametrize("backbone", ["dm", "dc"])
def test_a_step_in_bf16_is_close(digits, seen, backbone):
    error = step_error(digits[0], seen, backbone, "fairdd", real_batch=20, precision="bf16", compile=True)
    assert 1e-4 < error < 0.3


@pytest.mark.parametrize("compiled", [False, True], ids=["eager", "compiled"])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_an_mtt_step_agrees(uneven, seen, monkeypatch, objective, compiled):
    monkeypatch.setattr(runtime, "_CPU_CHUNK_BYTES", 0)
    settings = {"ipc": 3, "backbone": "mtt", "objective": objective, "profile": "paper", "compile": compiled}
    settings |= ONE_STEP | SMALL_MTT
    start = cobra.distill(uneven, **settings | {"iterations": 0})
    small = cobra.distill(uneven, **settings)

    shapes = {name: weight.shape for name, weight in seen.networks[-1].named_parameters()}
    sizes = [shape.numel() for shape in shapes.values()]
    starts, ends = (
        [{name: part.view(shapes[name]) for name, part in zip(shapes, row.split(sizes))} for row in half]
        for half in seen.segments[-1].chunk(2, 1)
    )
    assert len(starts) == (1 if objective == "vanilla" else 3)
    pixels, step_size = start.images.requires_grad_(), torch.tensor(0.01, requires_grad=True)
    steps = list(zip(seen.steps, map(plain_augmentation, seen.augmentations[-3:])))
    net = plain_copy(seen.networks[-1], uneven)
    oracle.mtt_loss(net, objective, pixels, start.labels, starts, ends, step_size, steps).backward()
    assert relative_error(pixels.detach() - small.images, pixels.grad) < 2e-3
    assert 0.01 - small.step_size == pytest.approx(1e-6 * step_size.grad.item(), rel=1e-2)


def test_an_expert_is_plain_sgd_on_its_group(uneven, seen):
    recipe = cobra.Recipe(start_epochs=1, expert_span=2, augment=False, precision="fp32")
    plan = runtime.plan_runtime(recipe, "cpu", "convnet", uneven.images, 3, 8, 0)
    ends = Experts(RealImages(uneven, plan.device), recipe, plan).segment(0, 0).chunk(2, 1)[1]
    for group, end in enumerate(ends):
        net, rows = plain_copy(seen.networks[-1], uneven), uneven.groups == group
        for _ in range(2):
            oracle.train_step(
                net, torch.optim.SGD(net.parameters(), 0.01), normalised(uneven)[rows], uneven.labels[rows]
            )
        expected = [net.get_parameter(name).flatten() for name, _ in seen.networks[-1].named_parameters()]
        assert torch.allclose(end, torch.cat(expected), atol=1e-5)


@pytest.mark.parametrize("compiled", [False, True], ids=["eager", "compiled"])
def test_the_papers_evaluation_agrees(uneven, seen, monkeypatch, compiled):
    monkeypatch.setattr(runtime, "_CPU_CHUNK_BYTES", 0)
    small = cobra.distill(uneven, ipc=3, backbone="dc", profile="paper", iterations=0)
    recipe = small.recipe.replace(eval_epochs=7, eval_width=16, eval_lr=0.002, precision="fp32", compile=compiled)
    ours, _ = cobra.evaluation.scoring.train_network(small, recipe)
    net = plain_copy(seen.networks[-1], uneven)
    for lr, epochs in [(0.002, 5), (0.0002, 2)]:  # a nominal 6 epochs: 7 run, and the rate drops after 6 / 2 + 2
        optimizer = torch.optim.SGD(net.parameters(), lr, momentum=0.9, weight_decay=5e-4)
        for _ in range(epochs):
            oracle.train_step(net, optimizer, small.images, small.labels)
    assert relative_error(ours(normalised(uneven)), net(normalised(uneven))) < 1e-3


def test_label_smoothing_trains_towards_softened_labels(uneven, seen):
    small = cobra.distill(uneven, ipc=3, backbone="dc", profile="paper", iterations=0)
    recipe = small.recipe.replace(eval_epochs=2, eval_width=16, precision="fp32", eval_label_smoothing=0.6)
    ours, _ = cobra.evaluation.scoring.train_network(small, recipe)
    net = plain_copy(seen.networks[-1], uneven)
    optimizer = torch.optim.SGD(net.parameters(), 0.01, momentum=0.9, weight_decay=5e-4)
    for _ in range(2):
        oracle.train_step(net, optimizer, small.images, 0.4 * torch.eye(3)[small.labels] + 0.2)
    assert relative_error(ours(normalised(uneven)), net(normalised(uneven))) < 1e-3


def test_warm_up_and_inner_training_agree(uneven, seen):
    settings = {"ipc": 2, "backbone": "dc", "profile": "paper", **ONE_STEP, "lr": 0.1}
    start = cobra.distill(uneven, **settings | {"iterations": 0})
    small = cobra.distill(uneven, **settings | {"warmup_epochs": 2, "outer_steps": 2, "inner_epochs": 3})
    net, pixels = plain_copy(seen.networks[-1], uneven), start.images.clone().requires_grad_()
    real = [[normalised(uneven)[(uneven.labels == y) & (uneven.groups == a)] for a in range(3)] for y in range(3)]
    real = [[images for images in groups if len(images)] for groups in real]
    optimizer = torch.optim.SGD([pixels], 0.1, momentum=0.5)
    for epochs in (2, 3):
        for _ in range(epochs):
            oracle.train_step(net, torch.optim.SGD(net.parameters(), 0.01), pixels.detach(), start.labels)
        optimizer.zero_grad()
        oracle.dc_loss(net, "cobra", pixels.chunk(3), real).backward()
        optimizer.step()
    assert relative_error(small.images - start.images, pixels.detach() - start.images) < 1e-2


@pytest.mark.parametrize("draws", [1, 40], ids=["shared", "per image"])
@pytest.mark.parametrize("size", [(32, 32), (16, 24)])
@pytest.mark.parametrize("operation", augment.OPERATIONS, ids=lambda operation: operation.__name__)
def test_augmentations_agree(operation, size, draws):
    generator = torch.Generator().manual_seed(0)
    images, draws = torch.randn(40, 3, *size, generator=generator), torch.rand(draws, 3, generator=generator)
    assert torch.allclose(operation(images, draws), oracle.augment(images, operation.__name__, draws), atol=1e-4)


def test_kernels_compile_once_for_all_sizes():
    """More shapes than Dynamo's recompile limit, each checked against the plain layers."""
    torch.manual_seed(0)
    plain, fused, graphs = NormReluPool(16), NormReluPool(16), []
    fused.fused = True
    for index, (n, height, width) in enumerate(
        [(n, h, w) for n in (2, 16, 33, 1) for h, w in [(4, 4), (16, 16), (6, 64)]]
    ):
        x = torch.randn(n, 16, height, width, requires_grad=True)
        x = x.contiguous(memory_format=torch.channels_last) if index % 2 else x
        results = []
        for layer in (plain, fused):
            y = layer(x)
            (first,) = torch.autograd.grad(y.sin().sum(), x, create_graph=True)
            results.append([y, first, *torch.autograd.grad(first.square().sum(), [x, layer.weight, layer.bias])])
        assert all(relative_error(ours, theirs) < 1e-3 for theirs, ours in zip(*results))
        graphs.append(torch._dynamo.utils.counters["stats"]["unique_graphs"])
    assert graphs[-1] == graphs[0] > 0


def test_no_global_setting_compiles_the_kernels_anew(request):
    layer, x = NormReluPool(16), torch.randn(3, 16, 8, 8)
    layer.fused, threads = True, torch.get_num_threads()
    request.addfinalizer(lambda: (torch.set_num_threads(threads), torch.use_deterministic_algorithms(False)))
    expected, graphs = layer(x), torch._dynamo.utils.counters["stats"]["unique_graphs"]
    torch.set_num_threads(threads + 1)
    torch.use_deterministic_algorithms(True)
    for mode in (torch.no_grad(), torch.autocast("cpu", torch.float16), torch.autocast("cpu", cache_enabled=False)):
        with mode:
            torch.testing.assert_close(layer(x), expected)
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] == graphs
