"""Distilling for a frozen encoder, and scoring with a probe on one."""

import sys
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from sklearn.linear_model import LogisticRegression
from torch import nn

import cobra
from cobra.compute.optimizers import pixel_optimizer
from cobra.compute.runtime import Runtime
from cobra.distillation.loop import Distillation
from cobra.experiments import Run, run_all
from cobra.kinds import encoders
from cobra.kinds.embeddings import embedded
from cobra.kinds.encoders import load_encoder

pytestmark = pytest.mark.filterwarnings("ignore:This report may mislead")


def tiny(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Conv2d(3, 4, 4, 4), nn.BatchNorm2d(4), nn.Tanh(), nn.Dropout(), nn.Flatten())


def unit(features):
    return 4 * F.normalize(features.detach())


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("COBRA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("cobra.compute.runtime.precision_of", lambda *_: "fp32")  # as the references below are


@pytest.mark.parametrize("backbone", ["probe", "dm"])
def test_distilling_improves_on_its_start_and_leaves_the_module_alone(uneven, backbone):
    model = tiny()
    start, small = (cobra.distill(uneven, 1, backbone, encoder=model, iterations=n, augment=False) for n in (0, 30))
    assert model.training and model[0].weight.requires_grad and not model[1].running_mean.any()
    assert torch.allclose(small.normalize(small.pictures()), small.images, atol=1e-5)  # nothing is out of range
    real, cells = unit(model.eval()(uneven.images / 255)), uneven.counts().to_numpy()
    weights = torch.tensor(1 / (cells[uneven.labels, uneven.groups] * (cells > 0).sum(1)[uneven.labels])).float()

    def loss(made):
        x = unit(model(made.pictures()))
        if backbone == "dm":
            return (F.one_hot(uneven.labels).T * weights @ real - x).norm()
        logits = LogisticRegression().fit(x, [0, 1, 2]).decision_function(real)
        return weights @ F.cross_entropy(torch.tensor(logits).float(), uneven.labels, reduction="none")

    assert loss(small) < loss(start)


def test_herding_first_picks_the_image_nearest_the_mean_of_the_group_means(uneven):
    small, real = cobra.distill(uneven, 2, objective="herded", encoder=tiny()), unit(tiny().eval()(uneven.images / 255))
    for label, (first, second) in enumerate(small.pictures().split(2)):
        mine = uneven.labels == label
        means = [real[mine & (uneven.groups == group)].mean(0) for group in uneven.groups[mine].unique()]
        nearest = (real[mine] - torch.stack(means).mean(0)).norm(dim=1).argmin()
        assert torch.allclose(first, uneven.images[mine][nearest] / 255, atol=1e-5) and not first.equal(second)


def test_chunks_change_no_result(uneven, monkeypatch):
    whole = cobra.distill(uneven, 2, encoder=tiny(), iterations=2, optimizer="sgd")
    monkeypatch.setattr("cobra.kinds.embeddings._CHUNK", 4)
    monkeypatch.setattr("cobra.compute.runtime._ENCODER_CHUNK", 2)
    assert torch.allclose(cobra.distill(uneven, recipe=whole.recipe, encoder=tiny()).images, whole.images, atol=1e-4)


def test_the_score_is_scikit_learns_on_the_encoder_that_is_asked_for(uneven, tmp_path):
    cobra.distill(uneven, 2, encoder=tiny(), iterations=2).save(tmp_path / "set")
    small = cobra.Distilled.load(tmp_path / "set")
    for seed in (0, 1):
        model = tiny(seed).eval()
        probe = LogisticRegression().fit(unit(model((255 * small.pictures()).round() / 255)), small.labels)
        theirs = probe.predict_proba(unit(model(uneven.images / 255)))
        assert np.allclose(cobra.evaluate(small, uneven, encoder=model).scores, theirs, atol=1e-3)
    with pytest.raises(ValueError, match="custom:Sequential, but holds no code"):
        cobra.evaluate(small, uneven)


def test_the_cache_follows_content_and_outlives_damage(uneven, tmp_path):
    def files(data, seed=0):
        cobra.evaluate(data, data, encoder=tiny(seed))
        return {path: path.stat().st_ino for path in (tmp_path / "cache/embeddings").iterdir()}

    ((path, _),) = (first := files(uneven)).items()
    assert files(uneven.replace(name="again")) == first
    whole = path.read_bytes()
    flipped = whole[:-5] + bytes([whole[-5] ^ 1]) + whole[-4:]
    for damaged in (whole[:200], b"", whole[:128].ljust(len(whole), b"\0"), bytes(len(whole)), flipped, whole * 2):
        path.write_bytes(damaged)
        assert len(files(uneven)) == 1 and path.read_bytes() == whole
    assert len(files(uneven, seed=1)) == 2 and len(files(uneven.replace(images=255 - uneven.images))) == 3


def test_compare_tells_two_encoders_apart(uneven, tmp_path):
    options = {"profile": "smoke", "device": "cpu", "store": tmp_path}
    for seed in (0, 1):
        study = cobra.compare(uneven, uneven, ["cobra", "herded", "full"], 1, 1, encoder=tiny(seed), **options)
        small = cobra.distill(uneven, 1, profile="smoke", encoder=tiny(seed), device="cpu")
        assert set(study.runs.status) == {"done"} and torch.equal(study.distilled("cobra").images, small.images)
        assert study.runs.accuracy[2] == cobra.evaluate(uneven, uneven, encoder=tiny(seed), device="cpu").accuracy


def test_a_run_is_scored_on_another_encoder_from_the_same_set(uneven, tmp_path, monkeypatch):
    monkeypatch.setattr(encoders, "_of_name", lambda name, *_: load_encoder(tiny(int(name[2])), uneven.images))
    run = Run((uneven, uneven), ipc=1, profile="smoke", encoder=f"a/0@{'0' * 40}")
    results = run_all([run, replace(run, eval_encoder=f"a/1@{'0' * 40}")], tmp_path, device="cpu")
    (path,) = tmp_path.glob("sets/*.safetensors")
    theirs = [cobra.evaluate(cobra.Distilled.load(path), uneven, encoder=tiny(seed)).accuracy for seed in (0, 1)]
    assert results.accuracy.tolist() == theirs and theirs[0] != theirs[1]


def test_the_pyramid_is_adam_on_a_sum_of_layers():
    torch.manual_seed(0)
    start, target = torch.randn(2, 2, 3, 32, 48)
    pixels = start.clone().requires_grad_()
    layers = [torch.zeros(2, 3, 32 >> level, 48 >> level, requires_grad=True) for level in range(5)]
    ours = pixel_optimizer([(pixels, 0.01)], cobra.Recipe(optimizer="pyramid", momentum=0.9))
    theirs = torch.optim.Adam(layers, 0.01, (0.9, 0.99))

    def summed():
        return start + sum(F.interpolate(layer, (32, 48), mode="bilinear") for layer in layers)

    for _ in range(5):
        pixels.grad = pixels.detach() - target
        for level, layer in enumerate(layers):
            layer.grad = F.avg_pool2d(summed().detach() - target, 2**level)
        ours.step(), theirs.step()
    assert torch.allclose(pixels, summed(), atol=1e-4) and not torch.allclose(pixels, start, atol=0.05)


def test_a_stopped_run_resumes_to_the_same_images(uneven, tmp_path, monkeypatch):
    def run(**options):
        return cobra.distill(uneven, 1, encoder=tiny(), iterations=4, **options).images

    whole, iterate = run(), Distillation.iterate
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("cobra.distillation.checkpoints._SECONDS_BETWEEN", 0)
        patch.setattr(Distillation, "iterate", lambda self: 1 / (2 - self.done) and iterate(self))
        run(checkpoint=tmp_path / "run")
    assert (tmp_path / "run").exists() and run(checkpoint=tmp_path / "run").equal(whole)


def test_each_failure_to_load_names_its_remedy(uneven, monkeypatch):
    hub = pytest.importorskip("huggingface_hub")
    errors = pytest.importorskip("huggingface_hub.errors")
    for fault, remedy in [(errors.LocalEntryNotFoundError, "hf download a/b"), (OSError, "Unknown encoder 'a/b'")]:
        monkeypatch.setattr(hub, "hf_hub_download", Mock(side_effect=fault("no")))
        with pytest.raises((OSError, ValueError), match=remedy):
            cobra.distill(uneven, encoder="a/b")
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(ImportError, match=r"cobra-distill\[encoders\]"):
        cobra.distill(uneven, encoder="a/b")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backbone": "probe"}, "need an encoder"),
        ({"objective": "herded"}, "need an encoder"),
        ({"encoder": 3}, "encoder must be"),
        ({"encoder": "a/b", "backbone": "dc"}, "backbone for an encoder"),
        ({"encoder": "a/b", "profile": "best"}, "profile for vectors or an encoder"),
        ({"encoder": "a/b", "network": "vgg11"}, "network is a setting"),
    ],
)
def test_a_wrong_setting_is_refused_before_anything_is_loaded(uneven, options, message):
    with pytest.raises(ValueError, match=message):
        cobra.distill(uneven, **options)


@pytest.mark.parametrize(
    ("output", "stored"),
    [
        ("pooled", "acf41bea13a4a4fcae6f0da8941542f55b77c44f15afd640a169b09c98794042"),
        ("first_token", "e4d0ebd05aeac1d3e369e3d10de971d660e53e675efc3c08e1dd802a2b662e50"),
        (None, "55bb943d3d5b65780136fdf5ecd99ef4b4641bb845809403218ce3d5a24a86ad"),
    ],
)
def test_an_encoder_keeps_the_digest_that_stored_checkpoints_hold(output, stored):
    assert encoders._digests(encoders.Encoder(nn.Flatten(), (8, 8), output=output), "")[0] == stored


class Pooled(nn.Module):
    def __init__(self, pool="mean", exponent=1, rows=16):
        super().__init__()
        self.pool = pool
        self.register_buffer("exponent", torch.tensor(exponent), persistent=False)
        self._rows = rows

    def forward(self, images):
        reduce = getattr(torch, self.pool) if isinstance(self.pool, str) else self.pool
        return reduce(images[:, :, : self._rows] ** self.exponent, 2)


def hooked():
    model = Pooled()
    model.register_forward_hook(lambda module, inputs, output: output.cos())
    return model


def traced(**options):
    return torch.jit.trace(Pooled(**options), torch.rand(1, 3, 16, 24))


def timm_pooled(pool):
    torch.manual_seed(0)
    options = {"img_size": (16, 24), "patch_size": 8, "depth": 1, "fc_norm": False}
    return pytest.importorskip("timm").create_model("test_vit", num_classes=0, global_pool=pool, **options)


TWINS = {
    "an attribute": (Pooled, lambda: Pooled("amax")),
    "a private attribute": (Pooled, lambda: Pooled(rows=1)),
    "a function": (lambda: Pooled(torch.mean), lambda: Pooled(torch.amax)),
    "a buffer that is not saved": (Pooled, lambda: Pooled(exponent=3)),
    "a hook": (Pooled, hooked),
    "traced code": (traced, lambda: traced(pool="amax")),
    "timm's global_pool": (lambda: timm_pooled("token"), lambda: timm_pooled("avg")),
}


@pytest.mark.parametrize("difference", TWINS)
def test_encoders_with_the_same_weights_share_no_embedding_run_or_checkpoint(uneven, tmp_path, difference):
    first, second = (nn.Sequential(make()).eval() for make in TWINS[difference])
    for model in (first, second):
        found = embedded(load_encoder(model, uneven.images), uneven.images, Runtime(torch.device("cpu"), torch.float32))
        assert torch.allclose(found, unit(model(uneven.images / 255).flatten(1)), atol=1e-5)
        run_all([Run((uneven, uneven), objective="full", encoder=model)], tmp_path, device="cpu")
    assert len(list(tmp_path.glob("results/*.json"))) == 2

    options = {"ipc": 1, "iterations": 1, "checkpoint": tmp_path / "run"}
    made = cobra.distill(uneven, encoder=first, **options)
    assert cobra.distill(uneven, encoder=first, **options).images.equal(made.images)
    with pytest.raises(ValueError, match="made with another"):
        cobra.distill(uneven, encoder=second, **options)
