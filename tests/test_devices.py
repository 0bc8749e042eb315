"""What can be checked of the GPU path without a GPU, and the fallbacks.

A `meta` tensor has no values. Reading one raises, so a loop that runs on `meta` never waits for its device.
"""

import itertools
import os
import subprocess
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import cobra
from cobra.compute.sampling import Normalization
from cobra.compute.training import logits_of
from cobra.distillation.loop import Distillation
from cobra.evaluation.learning import train_network
from cobra.method.objectives import OBJECTIVES
from cobra.settings.profiles import BACKBONES, make_recipe


class NoMixing(TorchDispatchMode):
    """Fails on any operation that gets tensors of two devices, which `meta` alone would sometimes allow."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor) and leaf.ndim]
        assert len({tensor.device for tensor in tensors}) <= 1, operation
        return operation(*args, **kwargs or {})


def test_the_guard_notices_a_stray_tensor():
    with pytest.raises(AssertionError), NoMixing():
        torch.zeros(3, device="meta")[torch.arange(2)]


@pytest.mark.parametrize(("backbone", "objective"), list(itertools.product(BACKBONES, OBJECTIVES)))
def test_the_loop_stays_on_the_device_and_never_reads_it(uneven, backbone, objective):
    recipe = make_recipe(backbone, objective, "smoke", 2, warmup_epochs=1, discrimination=0.01, augment=True)
    recipe = recipe.replace(sampling="class" if objective == "fairdd" else "group", student_steps=1)
    with NoMixing():
        run = Distillation(uneven, recipe, OBJECTIVES[objective], "convnet", 0, "meta")
        run.iterate()
    assert run.pixels.grad.is_meta and run.loss.is_meta


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_best_profile_stays_on_the_device(uneven, objective):
    with NoMixing():
        recipe = make_recipe("dm", objective, "best", 2, width=4)
        run = Distillation(uneven, recipe, OBJECTIVES[objective], "convnet", 0, "meta")
        run.iterate()
    assert run.pixels.grad.is_meta and run.loss.is_meta


@pytest.mark.parametrize("real", [False, True])
def test_evaluation_stays_on_the_device(uneven, real):
    small = cobra.distill(uneven, 2, profile="smoke", factor=2)
    with NoMixing():
        model, runtime = train_network(uneven if real else small, small.recipe.replace(eval_steps=15), device="meta")
        assert logits_of(model, uneven.images, Normalization(small.mean, small.std, "meta"), runtime).is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("backbone", BACKBONES)
def test_cuda_is_the_default_and_runs_compiled(digits, backbone):
    before = torch.cuda.get_rng_state()
    small = cobra.distill(digits[0], 2, backbone, profile="smoke", compile=True)
    assert cobra.evaluate(small, digits[1]).recall.shape == (10, 10) and small.images.is_cpu
    assert torch.cuda.max_memory_allocated() > 0 and torch.equal(torch.cuda.get_rng_state(), before)


def test_without_compiler_or_bf16_it_falls_back_and_says_so_once(tmp_path):
    script = """
import sys, torch, cobra
cobra.compute.runtime.has_bf16 = lambda device: False
train = cobra.GroupedImages(torch.rand(8, 1, 8, 8), [0, 1] * 4, [0] * 8)
tried, again, eager = (cobra.distill(train, 1, profile="smoke", device="cpu", compile=c) for c in (True, True, False))
assert torch.equal(tried.images, eager.images)
assert not {"nbdev", "fastcore", "papermill", "IPython", "submitit", "sklearn"} & set(sys.modules)
"""
    environment = os.environ | {"CXX": str(tmp_path / "no-compiler"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("torch.compile does not work") == done.stderr.count("has no bf16") == 1


def test_a_short_run_skips_compiling(uneven, monkeypatch):
    monkeypatch.setattr(cobra.compute.runtime, "can_compile", lambda *_: pytest.fail("compiled"))
    assert cobra.distill(uneven, iterations=3).recipe.compile == "auto"
