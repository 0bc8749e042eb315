"""The paths for CUDA and for Apple's GPUs, on the fake GPU of fake_gpu.py, against the CPU."""

import pickle
import re
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
import torchgen
from fake_gpu import fake_gpu, needs_cuda_build

import cobra
from cobra.__main__ import main
from cobra.compute import gpus
from cobra.compute.counting import count_operations
from cobra.compute.networks import NETWORKS
from cobra.compute.runtime import pick_device, plan_runtime, precision_of
from cobra.distillation.loop import Distillation
from cobra.evaluation.scoring import train_network
from cobra.experiments import Run, check_device
from cobra.method.barycenters import DISCREPANCIES, solve
from cobra.method.objectives import OBJECTIVES
from cobra.runs.jobs import compute, make_job
from cobra.runs.store import Store
from cobra.settings.profiles import BACKBONES

pytestmark = needs_cuda_build
every_gpu = pytest.mark.parametrize("kind", ["cuda", "mps"])
METHODS = [*BACKBONES, "best"]


def start(train, method, device, objective="cobra", **overrides):
    """A small run of a backbone, or of the profile `best`."""
    profile, backbone = ("best", "dm") if method == "best" else ("smoke", method)
    small = {"ipc": 2, "width": 4, "precision": "fp32", "augment": True, "compile": device != "cpu", "outer_steps": 1}
    small |= {"experts": 1, "start_epochs": 1, "expert_steps": 1, "student_steps": 2, "teacher_steps": 2}
    recipe = cobra.Recipe.from_profile(profile, backbone=backbone, objective=objective, **small | overrides)
    return Distillation(train, recipe, OBJECTIVES[objective], "convnet", 0, device)


def first_gradient(run):
    run.iterate()
    return run.pixels.grad.cpu()


def distance(ours, theirs):
    return float((ours - theirs).norm() / theirs.norm())


def lacking_on_mps(operations):
    """By the table that PyTorch's own dispatcher is generated from."""
    table = (Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml").read_text()
    entries = {entry.partition("(")[0]: entry for entry in table.split("\n- func: ")}

    def lacking(name):
        entry = re.sub("#.*", "", entries.get(name, ""))
        if re.search("MPS|Composite", entry):
            return False
        delegate = re.search(r"structured_delegate: (\S+)", entry)
        return lacking(delegate[1]) if delegate else "dispatch:" in entry

    return sorted(
        name for name in (operation.name().removeprefix("aten::") for operation in operations) if lacking(name)
    )


def has_every_kernel(gpu):
    """Older releases lack some for `mps`, as the guide says."""
    return gpu.device.type == "cuda" or torch.__version__ < "2.14" or not lacking_on_mps(gpu.operations)


@every_gpu
@pytest.mark.parametrize("method", METHODS)
def test_a_step_agrees_with_the_cpu(uneven, kind, method):
    with fake_gpu(kind) as gpu:
        found = first_gradient(start(uneven, method, kind))
    assert distance(found, first_gradient(start(uneven, method, "cpu"))) < 1e-3
    assert has_every_kernel(gpu)


@pytest.mark.parametrize("objective", ["vanilla", "fairdd", "cobra"])
@pytest.mark.parametrize("method", METHODS)
def test_the_loop_never_reads_the_gpu(uneven, method, objective):
    settings = {"precision": "auto", "sampling": "class" if objective == "fairdd" else "group"}
    settings |= {"warmup_epochs": 1, "discrimination": 0.01, "student_steps": 1}
    with fake_gpu():
        run = start(uneven, method, None, objective, **settings)
        if method == "mtt":
            run.iterate()  # trains the expert, which is then saved
        launches, host_reads = count_operations(run.iterate, "cuda")
        run.check()
    assert run.pixels.is_cuda and run.runtime.dtype == torch.bfloat16 and launches > 0 and host_reads == 0


@every_gpu
@pytest.mark.parametrize(("name", "solver"), [(name, "auto") for name in DISCREPANCIES] + [("huber", "lbfgs")])
def test_barycenters_agree_with_the_cpu(kind, name, solver):
    stats = torch.randn(2, 4, 6, generator=torch.Generator().manual_seed(0))
    weights = torch.tensor([1, 2, 0, 1], dtype=torch.float64)
    with fake_gpu(kind) as gpu:
        found = cobra.barycenter(stats.to(gpu.device), name, weights, solver=solver)
        assert found.device.type == kind
        torch.testing.assert_close(found.cpu(), cobra.barycenter(stats, name, weights, solver=solver))
    assert has_every_kernel(gpu)


def test_lbfgs_launches_no_more_for_more_classes():
    def counts(classes):
        stats, weights = torch.empty(classes, 3, 4, device="cuda:0").normal_(), torch.ones(3, device="cuda:0")
        return count_operations(lambda: solve(stats, weights, "l1", "lbfgs"), "cuda")

    with fake_gpu():
        assert counts(10) == (counts(1).launches, 0)


@every_gpu
@pytest.mark.parametrize("network", NETWORKS)
def test_evaluation_agrees_with_the_cpu(digits, kind, network):
    train, test = digits[0].subset(slice(200)), digits[1].subset(slice(40))
    small = cobra.distill(train, 1, objective="balanced", profile="smoke")
    settings = {"network": network, "eval_steps": 2, "eval_width": 4, "precision": "fp32"}
    with fake_gpu(kind) as gpu:
        found = cobra.evaluate(small, test, device=kind, **settings)
    assert found.accuracy == cobra.evaluate(small, test, device="cpu", **settings).accuracy
    assert has_every_kernel(gpu)


@pytest.mark.parametrize("optimizer", ["sgd", "muon"])
@pytest.mark.parametrize("real", [False, True])
def test_training_agrees_with_the_cpu_and_never_reads_the_gpu(uneven, real, optimizer):
    small = cobra.distill(uneven, 2, profile="smoke", factor=2, iterations=0)
    recipe = small.recipe.replace(eval_steps=3, eval_optimizer=optimizer, precision="fp32")
    heads = []

    def train(device):
        heads.append(train_network(uneven if real else small, recipe, device=device)[0].head.weight.detach())

    train("cpu")
    with fake_gpu():
        assert count_operations(lambda: train("cuda"), "cuda").host_reads == 0
        assert distance(heads[1].cpu(), heads[0]) < 1e-2


@pytest.mark.parametrize(
    ("kind", "target", "fault", "message"),
    [
        ("cuda", "cobra.compute.sampling.send", lambda array, device: torch.from_numpy(array), "same device"),
        ("cuda", "torch.eye", lambda size, dtype, device: torch.ones(size, dtype=dtype).diag(), "same device"),
        (
            "cuda",
            "cobra.compute.runtime.Runtime.new_network",
            lambda _: NETWORKS["convnet"](3, 3, (16, 24)),
            "same dev",
        ),
        ("mps", "cobra.method.medians.precise", lambda values: values.double(), "float64"),
    ],
    ids=["indices left behind", "a tensor made on the CPU", "a network left behind", "float64"],
)
def test_a_planted_fault_is_caught_though_the_cpu_passes_it(uneven, monkeypatch, kind, target, fault, message):
    monkeypatch.setattr(target, fault)
    start(uneven, "dm", "cpu", discrepancy="l2").iterate()
    with fake_gpu(kind), pytest.raises((RuntimeError, TypeError, ValueError), match=message):
        start(uneven, "dm", kind, discrepancy="l2").iterate()


def test_a_planted_read_and_an_operation_that_apple_lacks_are_caught():
    with fake_gpu():
        x = torch.ones(3, device="cuda:0")
        assert count_operations(lambda: (x.tolist(), x.cpu(), float(x[0])), "cuda").host_reads == 3
    assert lacking_on_mps([torch.ops.aten.cudnn_convolution.default, torch.ops.aten.add.Tensor]) == [
        "cudnn_convolution"
    ]


@every_gpu
def test_a_seed_decides_the_set_and_the_users_generator_is_left_alone(uneven, kind):
    with fake_gpu(kind) as gpu:
        sets = []
        for users_seed in (1, 2):
            before = gpu.generator.manual_seed(users_seed).get_state()
            sets.append(cobra.distill(uneven, 1, profile="smoke", iterations=1, precision="fp32", device=kind).images)
            assert torch.equal(gpu.generator.get_state(), before)
    assert sets[0].is_cpu and torch.equal(*sets)


def test_mps_is_used_only_on_request_and_in_fp32():
    with fake_gpu("mps"):
        assert pick_device().type == "cpu" and precision_of("bf16", "mps") == precision_of("auto", "mps") == "fp32"


def test_a_card_without_kernels_gets_the_remedy():
    with fake_gpu() as gpu, pytest.raises(RuntimeError, match="no kernels.*sm_70.*CUDA 12.6") as raised:
        gpu.capability = (7, 0)
        pick_device()
    assert gpus.is_device_fault(raised.value)


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (torch.backends.cudnn, "allow_tf32", False),
        (torch.backends.cudnn.conv, "fp32_precision", "ieee"),
        (torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        (torch.backends.cudnn, "enabled", False),
        (torch.backends.cudnn, "benchmark", True),
        (torch.backends.cudnn, "deterministic", False),
        (torch.backends.cudnn, "deterministic", True),
    ],
)
def test_the_users_settings_hold_in_a_run_and_after_it(uneven, request, owner, name, value):
    request.addfinalizer(partial(setattr, owner, name, getattr(owner, name)))
    setattr(owner, name, value)
    with fake_gpu():
        runtime = start(uneven, "dm", "cuda").runtime
        with pytest.raises(KeyboardInterrupt), runtime.seeded(0):
            assert getattr(owner, name) == value
            raise KeyboardInterrupt
    assert getattr(owner, name) == value


@every_gpu
def test_chunks_follow_the_free_memory_in_powers_of_two(kind):
    def chunk(gigabytes):
        gpu.free = int(gigabytes * 2**30)
        return plan_runtime(
            cobra.Recipe(precision="fp32"), kind, "convnet", torch.zeros(1, 3, 32, 32), 10, 128, 0
        ).chunk

    with fake_gpu(kind) as gpu:
        assert [chunk(gigabytes) for gigabytes in (79, 70, 2, 0.01)] == [4096, 4096, 128, 4]


@pytest.mark.parametrize("method", METHODS)
def test_a_run_that_is_out_of_memory_goes_on_to_the_same_step(uneven, caplog, method):
    with fake_gpu() as gpu:
        roomy, tight = (start(uneven, method, "cuda", width=16, ipc=8, factor=1, student_steps=1) for _ in range(2))
        expected = first_gradient(roomy)
        gpu.free, gpu.largest = 2**26, 20 * tight.runtime.values_per_image * 4  # the maps of 20 images
        assert distance(first_gradient(tight), expected) < 1e-3
    assert tight.runtime.halvings > 0 and "out of memory" in caplog.text


def test_memory_that_no_chunk_fits_is_an_error_with_advice(uneven):
    with fake_gpu() as gpu, pytest.raises(torch.OutOfMemoryError, match="smaller chunks did not help"):
        run = start(uneven, "dm", "cuda")
        gpu.largest = run.pixels.numel() * 4
        run.iterate()


def test_the_check_of_a_device_passes_and_can_fail(digits, monkeypatch, capsys):
    monkeypatch.setattr(check_device, "BACKBONES", ["dm"])
    with fake_gpu():
        assert main(["check-device", "--profile", "smoke"]) == 0
        report = capsys.readouterr().out
        assert all(line in report for line in ("dm, bf16", "dc + fairdd, graph", "training, smoke"))
        with patch("cobra.compute.graphs._Recording.replay", lambda recording, _: recording.result):
            assert check_device._graph_difference(digits[0], "dm", "cobra", "cuda", smoke=True) > 0.4
        monkeypatch.setattr("cobra.compute.kernels._mean", lambda x: x.mean((1, 2), keepdim=True)[:, :, :, :1, :1])
        with patch.object(check_device.Runtime, "new_network", check_device._drawn_on_the_cpu):
            assert check_device._step_difference(digits[0], "dm", "cuda", "fp32", smoke=False) > 0.4


@pytest.mark.parametrize("setting", ["ieee", "tf32"])
def test_the_check_of_a_device_prints_as_it_goes_and_outlives_every_failure(monkeypatch, request, capsys, setting):
    def broken():
        printed.append(capsys.readouterr().out)
        raise RuntimeError("CUDA error: made up")

    printed = []
    conv = torch.backends.cudnn.conv
    request.addfinalizer(partial(setattr, conv, "fp32_precision", conv.fp32_precision))
    conv.fp32_precision = setting
    monkeypatch.setattr(check_device, "_checks", lambda *_: [("far", lambda: 1.0, 0.05), ("raises", broken, 1)])
    monkeypatch.setattr(check_device, "_timings", lambda *_: [("untimed", broken, 1), ("last", lambda: 0.5, 1)])
    assert check_device.check_device("cpu", "smoke") == ["far", "raises", "untimed"]
    assert "far" in printed[0] and "CUDA error: made up" in printed[1] and "last" in capsys.readouterr().out
    assert conv.fp32_precision == setting


@pytest.mark.parametrize(
    ("precision", "capability", "settings", "recorded"),
    [
        ("fp32", (9, 0), ("tf32", "none"), "tf32"),
        ("fp32", (9, 0), ("ieee", "tf32"), "tf32"),
        ("fp32", (9, 0), ("ieee", "none"), "fp32"),
        ("fp32", (7, 5), ("tf32", "none"), "fp32"),
        ("auto", (9, 0), ("tf32", "none"), "bf16"),
    ],
)
def test_a_result_names_the_arithmetic_that_was_set_where_it_was_planned(
    tmp_path, precision, capability, settings, recorded
):
    run = Run("cmnist-fg", ipc=1, profile="smoke", overrides={"precision": precision, "iterations": 1, "eval_steps": 1})
    with gpus.Fp32Settings(*settings).applied():
        sent = pickle.dumps(make_job(run, None, "", {}))  # as a worker gets it, or a job of SLURM
    job, store = pickle.loads(sent), Store(tmp_path)
    with fake_gpu() as gpu:
        gpu.capability = capability
        compute(job, store, "cuda", wait=True)
    assert store.read(job.key)["precision"] == recorded


@pytest.mark.parametrize(
    "settings", [{}, {"objective": "equalized"}, {"backbone": "dm"}, {"objective": "herded"}], ids=str
)
def test_rows_from_the_gpu_agree_with_the_cpu(settings):
    train = cobra.load("adult")[0].subset(slice(500))
    expected = cobra.distill(train, 3, profile="smoke", device="cpu", **settings)
    with fake_gpu():
        found = cobra.distill(train, 3, profile="smoke", device="cuda", **settings)
    assert found.to_frame().equals(expected.to_frame())
