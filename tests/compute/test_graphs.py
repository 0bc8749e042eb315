"""Steps replayed from CUDA graphs against the same steps run by Python: on a real GPU, or else on the fake one."""

from contextlib import nullcontext
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from fake_gpu import fake_gpu, needs_cuda_build
from torch import nn

import cobra
from cobra.backbones import batches
from cobra.compute import graphs
from cobra.compute.gpus import Fp32Settings
from cobra.compute.networks import NETWORKS
from cobra.compute.runtime import plan_runtime, send
from cobra.compute.training import Trainer, augmented, shuffled
from cobra.distillation.loop import Distillation
from cobra.method.objectives import OBJECTIVES

pytestmark = [] if torch.cuda.is_available() else needs_cuda_build


@pytest.fixture
def replays(monkeypatch):
    """Provides a GPU that computes in full fp32, and notes each replay."""
    noted, replay = Mock(), graphs._Recording.replay
    monkeypatch.setattr(graphs._Recording, "replay", lambda *arguments: noted() and replay(*arguments))
    with nullcontext() if torch.cuda.is_available() else fake_gpu(), Fp32Settings("ieee", "ieee").applied():
        yield noted


def distance(ours, theirs):
    return float((ours - theirs).norm() / theirs.norm())


def steps(data, use_graphs, backbone="dm", objective="cobra", network="convnet", **settings):
    """The losses and the gradients of seven pixel steps. The pixels stay put, so that rounding cannot build up."""
    small = {"ipc": 2, "width": 4, "real_batch": 8, "iterations": 7, "outer_steps": 1, "warmup_epochs": 0, "lr": 1e-12}
    recipe = cobra.Recipe.from_profile("paper", backbone=backbone, **{"compile": False} | small | settings)
    if isinstance(objective, str):
        recipe, objective = recipe.replace(objective=objective), OBJECTIVES[objective]
    run = Distillation(data, recipe, objective, network, 0, "cuda")
    run.runtime.use_graphs = use_graphs
    found = []
    run.finish(lambda: found.append((run.loss.cpu(), run.pixels.grad.cpu())))
    return [torch.stack(column) for column in zip(*found)]


def agree(data, **settings):
    replayed, eager = steps(data, True, **settings), steps(data, False, **settings)
    return all(distance(*pair) < 2e-3 for pair in zip(replayed, eager))


@pytest.mark.parametrize("objective", ["vanilla", "fairdd", "cobra"])
@pytest.mark.parametrize(
    "settings",
    [
        {"backbone": "dm"},
        {"backbone": "dm", "sampling": "group"},
        {"backbone": "dc", "augment": True},
        {"backbone": "dc", "compile": True},
        {"backbone": "idc"},
        {"backbone": "cafe", "discrimination": 1},
    ],
    ids=str,
)
def test_replayed_pixel_steps_are_the_eager_ones(uneven, replays, settings, objective):
    assert agree(uneven, objective=objective, **settings)
    assert replays.call_count == 4


def test_each_pixel_step_of_an_iteration_keeps_its_own_loss(uneven, replays):
    assert agree(uneven, backbone="dc", iterations=2, outer_steps=4, inner_epochs=2)
    assert replays.call_count == 5 + 9  # pixel steps and training steps, each but for the first three


def test_a_draw_that_overflows_its_cells_is_computed_without_a_graph(uneven, replays, monkeypatch):
    monkeypatch.setattr(batches, "_SPARE_DEVIATIONS", 0.5)
    assert agree(uneven, objective="fairdd", iterations=20)
    assert 0 < replays.call_count < 17


@pytest.mark.parametrize("muon", [False, True])
@pytest.mark.parametrize("network", NETWORKS)
def test_replayed_training_steps_have_the_eager_gradients(replays, network, muon):
    images, labels = torch.randn(5, 3, 32, 32, generator=torch.Generator().manual_seed(0)), torch.arange(5) % 2
    runtime = plan_runtime(cobra.Recipe(precision="fp32"), "cuda", network, images, 2, 8, 0)
    with runtime.seeded(0) as rng:
        trainer = Trainer(runtime.new_network(), runtime, momentum=0.9, muon=muon)
        stream = augmented(shuffled(images.to(runtime.device), labels.to(runtime.device), 3, rng), rng)
        for step in range(10):  # batches of 3 and of 2 take turns
            batch = next(stream)
            expected = torch.cat([gradient.flatten() for gradient in trainer.gradients(*batch)])
            trainer.step(*batch, rate=0.01 / (1 + step))
            assert distance(torch.cat([weight.grad.flatten() for weight in trainer.weights]), expected) < 1e-3
    assert replays.call_count == 4


def reads_the_gpu(real, distance):
    return distance(real.barycenter()) * real.shares.max().item()


def own_network():
    return nn.Sequential(nn.Flatten(), nn.Dropout(), nn.Linear(3 * 16 * 24, 3))


@pytest.mark.parametrize(
    "settings",
    [
        {"objective": reads_the_gpu},
        {"network": own_network, "warmup_epochs": 1},
        {"discrepancy": "l2"},
        {"distance": "kernel"},
    ],
    ids=["objective", "network", "solver", "kernel"],
)
def test_code_that_may_need_the_host_is_never_recorded(uneven, replays, settings):
    assert steps(uneven, True, **settings)[1].any() and not replays.called


def test_recordings_are_dropped_once_memory_has_run_out(uneven, replays):
    run = Distillation(uneven, cobra.Recipe(ipc=1, width=4, warmup_epochs=1), OBJECTIVES["cobra"], "convnet", 0, "cuda")
    for _ in range(4):
        run.iterate()
    assert run.backbone.graphs.recordings and run.trainer.graphs.recordings
    run.runtime.halvings += 1
    run.iterate()
    assert not run.backbone.graphs.recordings and not run.trainer.graphs.recordings


@needs_cuda_build
@pytest.mark.parametrize(
    "function",
    [lambda x: x + send(np.ones(2), x.device), lambda x: x * x.sum().item(), lambda x: x.cpu()],
    ids=["a copy from the host", "a read", "a copy to the host"],
)
def test_the_fake_gpu_refuses_to_record_what_needs_the_host(replays, function):
    with pytest.raises(RuntimeError, match="A graph cannot hold"):
        graphs._Recording(function, (torch.ones(2, device="cuda:0"),), torch.device("cuda:0"))
