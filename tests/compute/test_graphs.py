"""A replayed training against a plain one: on a real GPU if there is one, and else on the fake."""

import math
from contextlib import nullcontext

import pytest
import torch
from fake_gpu import fake_gpu, needs_cuda_build
from torch import nn

import cobra
from cobra.compute import graphs
from cobra.evaluation.scoring import train_network

pytestmark = [] if torch.cuda.is_available() else needs_cuda_build


@pytest.fixture
def recordings(monkeypatch):
    """The batch size of each graph that the test records."""
    sizes, record = [], graphs._recorded
    monkeypatch.setattr(graphs, "_recorded", lambda work, given: sizes.append(len(given[0])) or record(work, given))
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    with nullcontext() if torch.cuda.is_available() else fake_gpu():
        yield sizes


def difference(monkeypatch, work):
    """How far replaying moves the result of `work`, relative to its size."""
    monkeypatch.setattr(graphs, "PLAIN_CALLS", math.inf)
    plain = work().cpu()
    monkeypatch.setattr(graphs, "PLAIN_CALLS", 1)
    return float((work().cpu() - plain).norm() / plain.norm())


@pytest.mark.parametrize(("optimizer", "sizes"), [("sgd", [16, 6]), ("muon", [13, 12])])
def test_an_evaluation_with_a_short_last_batch(uneven, recordings, monkeypatch, optimizer, sizes):
    settings = {"eval_steps": 9, "eval_batch": 16, "eval_width": 32, "precision": "fp32", "compile": True}
    recipe = cobra.Recipe().replace(eval_optimizer=optimizer, eval_lr=0.002, **settings)
    found = difference(monkeypatch, lambda: train_network(uneven, recipe, device="cuda")[0].head.weight.detach())
    assert found < 1e-3 and recordings == sizes


@pytest.mark.parametrize("backbone", ["dm", "dc"])
def test_one_graph_serves_every_new_network_of_a_distillation(uneven, recordings, monkeypatch, backbone):
    settings = {"iterations": 3, "warmup_epochs": 2, "width": 32, "precision": "fp32", "compile": True}
    settings |= {"profile": "smoke", "optimizer": "sgd", "lr": 1e-3, "device": "cuda"}
    start = cobra.distill(uneven, 2, backbone, **settings | {"iterations": 0}).images
    found = difference(monkeypatch, lambda: cobra.distill(uneven, 2, backbone, **settings).images - start)
    assert found < 0.05 and recordings == [6]


def test_a_network_of_the_users_runs_its_python_in_every_step(uneven, recordings):
    def network():
        layers = nn.Sequential(nn.Flatten(), nn.Linear(3 * 16 * 24, 3))
        layers.register_forward_hook(lambda layer, *_: calls.append(layer.training))
        return layers

    calls = []
    train_network(uneven, cobra.Recipe().replace(eval_steps=30, compile=True), network, device="cuda")
    assert sum(calls) == 30 and not recordings
