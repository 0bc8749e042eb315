"""Profiles, the fields that apply, and the training loop."""

import hashlib
from itertools import product

import numpy as np
import pytest
import torch
from torch import nn

import cobra
from cobra import Recipe
from cobra.compute.optimizers import Muon, orthogonalized
from cobra.evaluation.scoring import evaluation_recipe, train_network
from cobra.settings.profiles import BACKBONES, PROFILES
from cobra.support import snapshots
from cobra.support.deadline import OutOfTime

OBJECTIVES = ("vanilla", "fairdd", "cobra", "random", "balanced")


@pytest.fixture(scope="module")
def noise():
    index = torch.arange(48)
    images = torch.randint(256, (48, 3, 8, 8), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
    return cobra.GroupedImages(images, index % 2, index // 2 % 3)


def recipes_of(profile):
    backbones = ["dm"] if profile.startswith("best") else BACKBONES
    for backbone, objective, ipc, side in product(backbones, OBJECTIVES, (1, 10, 50, 100), (32, 64)):
        yield Recipe.from_profile(profile, backbone=backbone, objective=objective, ipc=ipc, side=side)


# Printed by version 0.1, in which paper had precision="auto".
RELEASED = {"paper": "55a8a20c6870", "smoke": "38e8804692c5"}


@pytest.mark.parametrize("profile", RELEASED)
def test_released_profiles_keep_their_settings(profile):
    recipes = [vars(recipe).copy() for recipe in recipes_of(profile)]
    for recipe in recipes:
        assert recipe.pop("profile") == profile
        assert recipe.pop("eval_optimizer") == recipe.pop("inner_optimizer") == "sgd" and recipe.pop("smoothing") == 0
        assert recipe.pop("teachers") == recipe.pop("eval_noise") == recipe.pop("eval_label_smoothing") == 0
        assert (recipe.pop("encoder"), recipe.pop("crop"), recipe.pop("eval_weights")) == ("", True, "classes")
        del recipe["teacher_steps"], recipe["ridge"], recipe["logit_scale"], recipe["probe"], recipe["gap_weight"]
        assert recipe.pop("precision") == ("fp32" if profile == "paper" else "auto")
    assert hashlib.sha256(repr([sorted(r.items()) for r in recipes]).encode()).hexdigest()[:12] == RELEASED[profile]


@pytest.mark.parametrize("profile", PROFILES)
def test_the_repr_is_code_for_every_field_that_applies(profile):
    for recipe in list(recipes_of(profile))[::7]:
        pasted, unused = eval(repr(recipe)), recipe.unused()
        assert pasted.replace(**{name: getattr(recipe, name) for name in unused}) == recipe
        assert not any(f" {name}=" in repr(recipe) for name in unused)


OTHER = {
    "shrink_start": False,
    "real_batch": 6,
    "discrepancy": "l2",
    "over_groups": "sum",
    "over_classes": "mean",
    "teachers": 1,
    "teacher_steps": 3,
    "inner_epochs": 3,
    "inner_lr": 0.5,
    "inner_batch": 2,
    "layer_weights": (2, 1, 3, 1, 1),
    "discrimination": 0.5,
    "expert_lr": 0.03,
    "student_steps": 3,
    "step_size_lr": 0.01,
}


@pytest.mark.filterwarnings("ignore:.*effect")
@pytest.mark.parametrize(
    ("backbone", "objective", "distance"),
    [
        ("dm", "cobra", "kernel"),
        ("dm", "fairdd", "squared"),
        ("dc", "cobra", "cosine"),
        ("idc", "vanilla", "cosine"),
        ("cafe", "cobra", "squared"),
        ("mtt", "fairdd", "squared"),
    ],
)
def test_a_field_is_called_unused_just_when_it_changes_nothing(noise, backbone, objective, distance):
    def distilled(**changes):
        settings = {"distance": distance, "optimizer": "sgd", "width": 4, "teacher_steps": 2, **changes}
        return cobra.distill(noise, 2, backbone, objective, "smoke", **settings)

    base = distilled()
    for name, value in OTHER.items():
        changed = distilled(**{name: value})
        assert torch.equal(changed.images, base.images) == (name in changed.recipe.unused()), name


def test_a_backbone_of_your_own_gets_the_settings_of_dm_and_may_read_any():
    own = Recipe.from_profile(backbone="custom:mine", distance="kernel")
    assert own.replace(backbone="dm", distance="squared") == Recipe.from_profile()
    assert not {"experts", "layer_weights", "discrimination"} & set(own.unused())


@pytest.mark.parametrize("shape", [(8, 4, 3, 3), (32, 1, 3, 3)])
def test_muon_steps_along_the_singular_vectors_of_its_momentum(shape):
    rng = np.random.default_rng(0)
    weight, velocity = nn.Parameter(torch.zeros(shape).to(memory_format=torch.channels_last)), 0
    optimizer = Muon([{"params": [weight], "lr": 0.1}], momentum=0.8)
    for _ in range(3):
        gradient, before = rng.standard_normal(shape), weight.detach().clone()
        weight.grad = torch.tensor(gradient, dtype=torch.float32)
        optimizer.step()
        velocity = 0.8 * velocity + gradient
        u, _, vt = np.linalg.svd((gradient + 0.8 * velocity).reshape(shape[0], -1), full_matrices=False)
        along = u.T @ (before - weight.detach()).flatten(1).numpy() @ vt.T / (0.1 * (shape[0] / len(vt)) ** 0.5)
        assert np.allclose(along, np.diag(np.diag(along)), atol=1e-3)
        assert np.allclose(np.diag(along), 0.93, atol=0.28)


@pytest.mark.parametrize("rank", [1, 8, 32])
def test_muon_in_bf16_stays_bounded_and_keeps_the_direction(rank):
    rng = np.random.default_rng(rank)
    matrix = rng.standard_normal((32, rank)) @ rng.standard_normal((rank, 288))
    exact, rounded = (orthogonalized(torch.tensor(matrix), dtype) for dtype in (torch.float64, torch.bfloat16))
    u, _, vt = np.linalg.svd(matrix, full_matrices=False)
    along = [u.T[:rank] @ step.double().numpy() @ vt.T[:, :rank] for step in (exact, rounded)]
    assert np.allclose(*along, atol=0.15)
    assert np.linalg.norm(rounded.double().numpy(), 2) < 1.25


def with_dropout():
    layers = [nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Dropout(), nn.Flatten(), nn.Linear(144, 2)]
    return nn.Sequential(*layers)


def without_convolutions():
    return nn.Sequential(nn.Flatten(), nn.Linear(192, 2, bias=False))


@pytest.mark.parametrize("network", ["convnet", with_dropout, without_convolutions])
@pytest.mark.parametrize("optimizer", ["sgd", "muon"])
def test_training_that_stops_after_every_step_equals_unbroken(noise, optimizer, network, tmp_path, monkeypatch):
    settings = {"eval_optimizer": optimizer, "eval_steps": 8, "eval_schedule": "step", "eval_noise": 0.3}
    recipe = evaluation_recipe(noise, "smoke", settings)
    unbroken, _ = train_network(noise, recipe, network)
    monkeypatch.setattr(snapshots, "spent", lambda: True)
    snapshot = snapshots.Snapshot(tmp_path / "training")
    for _ in range(8):
        pytest.raises(OutOfTime, train_network, noise, recipe, network, snapshot=snapshot)
    resumed, _ = train_network(noise, recipe, network, snapshot=snapshot)
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


def test_a_profile_that_is_only_a_label_warns():
    with pytest.warns(UserWarning, match="from_profile"):
        Recipe(profile="fast", iterations=5)


@pytest.mark.parametrize("deviation", [0, 0.3, 2])
def test_evaluation_noise_is_fresh_and_only_for_training(noise, deviation):
    seen = {True: [], False: []}

    def network():
        layers = without_convolutions()
        layers.register_forward_pre_hook(lambda layers, inputs: seen[layers.training].append(inputs[0]))
        return layers

    small = cobra.distill(noise, 10, profile="smoke", iterations=0)
    small.images.zero_()
    blank = noise.replace(images=torch.zeros_like(noise.images))
    cobra.evaluate(small, blank, network, eval_noise=deviation, eval_augment=False)
    assert torch.stack(seen[True]).var(0).mean().sqrt() == pytest.approx(deviation, rel=0.05)
    assert all((images == images[0]).all() for images in seen[False])


def test_muon_gets_even_batches(noise):
    sizes = []

    def network():
        layers = without_convolutions()
        layers.register_forward_hook(lambda layer, _, output: sizes.append(len(output)) if layer.training else None)
        return layers

    train_network(noise, evaluation_recipe(noise, "fast", {"eval_steps": 4, "eval_batch": 45}), network)
    assert sizes == [24] * 4
