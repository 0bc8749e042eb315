"""A user's network in training: what is frozen, what is the user's own, and what Ctrl-C leaves behind."""

from copy import deepcopy
from itertools import cycle

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import cobra
from cobra.backbones import experts
from cobra.compute import training
from cobra.compute.networks import NETWORKS, reinitialize
from cobra.compute.runtime import Runtime, plan_runtime
from cobra.evaluation.scoring import evaluation_recipe, train_network
from cobra.settings.profiles import BACKBONES
from cobra.support.snapshots import Snapshot

pytestmark = pytest.mark.filterwarnings("ignore:.*has no effect", "ignore:MTT's learned step size")


@pytest.fixture(scope="module")
def data():
    images = torch.rand(80, 3, 8, 8, generator=torch.Generator().manual_seed(0))
    return cobra.GroupedImages(images, [0, 1] * 40, list("aabb") * 20)


def same(ours, theirs):
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


def half_frozen(how="both"):
    body = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU())
    body.requires_grad_(how == "mode").train(how == "weights")
    return nn.Sequential(body, nn.Flatten(), nn.Linear(144, 2))


@pytest.mark.parametrize("optimizer", ["sgd", "muon"])
@pytest.mark.parametrize("how", ["weights", "mode", "both"])
def test_evaluation_keeps_frozen_layers_frozen(data, how, optimizer):
    model = half_frozen(how)
    trained, _ = train_network(data, evaluation_recipe(data, "smoke", {"eval_optimizer": optimizer}), lambda: model)
    same(dict(trained.named_buffers()), dict(model.named_buffers()))
    assert torch.equal(trained[0][0].weight, model[0][0].weight) == (how != "mode")
    assert not torch.equal(trained[2].weight, model[2].weight)


@pytest.mark.parametrize("backbone", BACKBONES)
def test_no_backbone_changes_a_frozen_layer(data, backbone):
    """Every pass is watched: those of the teachers, the experts and MTT's student too."""
    first_seen, heads = {}, set()

    def watch(network, _):
        state = [network[0][0].weight, network[0][1].weight, network[0][1].running_mean]
        same([x.detach() for x in state], first_seen.setdefault(network.name, deepcopy([x.detach() for x in state])))
        heads.add((network.name, network[2].weight.sum().item()))

    def network():
        model = half_frozen()
        if backbone == "mtt":  # its student takes an expert's weights, frozen ones too
            nn.init.constant_(model[0][0].weight, 0.125)
        model.name = object()
        model.register_forward_pre_hook(watch)
        return model

    settings = {"teachers": 1, "teacher_steps": 2, "warmup_epochs": 1, "layer_weights": (1, 1, 1)}
    cobra.distill(data, 2, backbone, profile="smoke", network=network, **settings)
    assert len(heads) > len(first_seen)


def test_dc_matches_only_the_gradients_that_training_would_follow(data):
    model = half_frozen()
    settings = {"backbone": "dc", "objective": "vanilla", "profile": "paper", "ipc": 2, "network": lambda: model}
    start = cobra.distill(data, **settings, iterations=0)
    small = cobra.distill(data, **settings, iterations=1, outer_steps=1, lr=1, distance="squared")

    def gradient(images, label):
        loss = F.cross_entropy(model(images), torch.full((len(images),), label))
        return torch.autograd.grad(loss, model[2].weight, create_graph=True)[0]

    pixels, real = start.images.clone().requires_grad_(), start.normalize(data.images)
    sum((gradient(pixels.chunk(2)[y], y) - gradient(real[y::2], y)).square().sum() for y in (0, 1)).backward()
    torch.testing.assert_close(start.images - small.images, pixels.grad, atol=1e-4, rtol=1e-3)


def test_experts_are_not_shared_between_a_network_and_its_frozen_twin(data):
    def key(how):
        runtime = plan_runtime(cobra.Recipe(), "cpu", lambda: half_frozen(how), data.images, 2, 8, 0)
        return experts.Experts(experts.RealImages(data, runtime.device), cobra.Recipe(), runtime).folder

    assert key("mode") != key("both") == key("both")


def test_a_wholly_frozen_network_gives_features_but_cannot_be_evaluated(data):
    model = half_frozen().requires_grad_(False)
    settings = {"profile": "smoke", "network": lambda: model}
    plain = cobra.distill(data, 1, **settings, augment=False)
    trained = cobra.distill(data, 1, **settings, augment=False, warmup_epochs=2)
    same(trained.images, plain.images)
    assert cobra.distill(data, 1, **settings, teachers=1).images.isfinite().all()
    with pytest.raises(ValueError, match="nothing to train"):
        cobra.evaluate(plain, data, lambda: model)
    with pytest.raises(ValueError, match="not frozen"):
        cobra.distill(data, 1, "dc", **settings)


def test_a_frozen_body_holds_its_norms_without_weights_and_a_lazy_head_trains(data):
    def network():
        body = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4, affine=False)).requires_grad_(False)
        return nn.Sequential(body, nn.Flatten(), nn.LazyLinear(2))

    trained, _ = train_network(data, evaluation_recipe(data, "smoke", {}), network)
    assert not trained[0][1].running_mean.any() and trained[2].weight.grad.any()


def with_its_memory(model):
    twin = deepcopy(model)
    twin.load_state_dict(model.state_dict(), assign=True)
    return twin


@pytest.mark.parametrize(
    "reuse",
    [lambda model: model, lambda model: nn.Sequential(*model[:-1], nn.Linear(144, 2)), with_its_memory],
    ids=["whole", "with a new head", "its memory"],
)
def test_the_users_model_is_never_touched(data, reuse):
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Flatten(), nn.Linear(144, 2))
    before = deepcopy(model.state_dict())
    small = cobra.distill(data, 2, "dc", profile="smoke", network=lambda: reuse(model))
    first, second = (train_network(small, small.recipe, lambda: reuse(model))[0] for _ in range(2))
    same(first.state_dict(), second.state_dict())
    same(model.state_dict(), before)
    assert all(layer.training for layer in model.modules())
    assert all(weight.requires_grad and weight.grad is None for weight in model.parameters())


def with_batch_norm():
    return nn.Sequential(nn.Flatten(), nn.Linear(192, 5), nn.BatchNorm1d(5), nn.Linear(5, 2))


@pytest.mark.parametrize(("momentum", "weight_decay"), [(0, 0), (0.9, 0.01)])
def test_a_batch_of_one_is_trained_on_with_the_running_statistics(data, momentum, weight_decay):
    batches = [(data.images[rows].float(), data.labels[rows]) for rows in (slice(4), slice(4, 5), slice(5, 9))]
    runtime = plan_runtime(cobra.Recipe(precision="fp32"), "cpu", with_batch_norm, data.images, 2, 8, 0)
    plain = deepcopy(ours := runtime.new_network())
    training.fit(ours, cycle(batches), [0.01] * 3, runtime, momentum, weight_decay)
    optimizer = torch.optim.SGD(plain.parameters(), 0.01, momentum, weight_decay=weight_decay)
    for images, labels in batches:
        optimizer.zero_grad()
        F.cross_entropy(plain.train(len(images) > 1)(images), labels).backward()
        optimizer.step()
    torch.testing.assert_close(ours.state_dict(), plain.state_dict())


def test_a_last_batch_of_one_gets_a_report(data):
    small = cobra.distill(data, 2, "dc", profile="smoke", network=with_batch_norm, inner_batch=3)
    assert cobra.evaluate(small, data, with_batch_norm, eval_batch=3).recall.shape == (2, 2)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_drawn_again_in_place_equals_a_new_one(name):
    runtime = Runtime(torch.device("cpu"), torch.float32, name == "convnet", name, (3, 32, 32), 2, 4)
    used = runtime.new_network().requires_grad_(False)
    places = [(weight.add_(1).data_ptr(), weight.stride()) for weight in used.parameters()]
    with runtime.seeded(1):
        new, next_draw = runtime.new_network(), torch.rand(1)
    with runtime.seeded(1):
        reinitialize(used)
        same((used.state_dict(), torch.rand(1)), (new.state_dict(), next_draw))
    assert [(weight.data_ptr(), weight.stride()) for weight in used.parameters() if weight.requires_grad] == places


@pytest.mark.parametrize("optimizer", ["sgd", "muon"])
def test_training_interrupted_inside_a_step_resumes_to_the_same_weights(data, tmp_path, monkeypatch, optimizer):
    recipe = evaluation_recipe(data, "smoke", {"eval_optimizer": optimizer, "eval_steps": 5})
    unbroken, _ = train_network(data, recipe, with_batch_norm)
    backward, calls = training.Trainer.gradients, []

    def interrupted(*arguments):
        calls.append(backward(*arguments))  # which has moved the batch norm's statistics
        if len(calls) == 3:
            raise KeyboardInterrupt
        return calls[-1]

    monkeypatch.setattr(training.Trainer, "gradients", interrupted)
    with pytest.raises(KeyboardInterrupt):
        train_network(data, recipe, with_batch_norm, snapshot=Snapshot(tmp_path / "run"))
    resumed, _ = train_network(data, recipe, with_batch_norm, snapshot=Snapshot(tmp_path / "run"))
    same(resumed.state_dict(), unbroken.state_dict())
    assert len(calls) < 3 + 5
