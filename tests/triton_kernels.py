"""Check the GPU's kernels without a GPU: `python triton_kernels.py compile FOLDER`, and then `interpret FOLDER`.

The first has Inductor generate them from fake CUDA tensors, and Triton compile them to machine code. The second runs
them in Triton's interpreter, which must be chosen before Triton loads. Each leaves its findings in FOLDER.
"""

import inspect
import json
import os
import re
import runpy
import sys
from contextlib import ExitStack, nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

STEP, FOLDER = sys.argv[1], Path(sys.argv[2])
os.environ["TRITON_INTERPRET"] = "1" if STEP == "interpret" else "0"
os.environ["TORCHINDUCTOR_COMPILE_THREADS"] = "1"  # or it starts a pool of processes for each formula

import torch  # noqa: E402
import triton  # noqa: E402

from cobra.compute import kernels  # noqa: E402

FORMULAS = ("_forward", "_backward", "_double_backward")
CARDS = {"float32": (75, 80, 90), "bfloat16": (80, 90)}  # older cards have no bf16
CHANNELS = 128
SHAPE = (100, 4, 2, 5, 2, CHANNELS)  # of which only the batch size may vary
A100 = SimpleNamespace(
    name="A100",
    major=8,
    minor=0,
    multi_processor_count=108,
    regs_per_multiprocessor=65536,
    max_threads_per_multi_processor=2048,
    max_threads_per_block=1024,
    warp_size=32,
    total_memory=40 << 30,
)


class Generated(BaseException):
    """Stops Inductor before it loads the code that it has written."""


def generate(formula, dtype):
    """The module that cobra would run on a GPU, and what each of its inputs is: an argument's name, or a size."""
    from torch._dynamo.device_interface import CudaInterface
    from torch._inductor import compile_fx, config, graph
    from torch._subclasses import FakeTensorMode

    inputs, lower = [], compile_fx.compile_fx

    def note_inputs(traced, examples, **options):
        inputs.clear()  # Inductor calls itself once it has applied the options
        for node, example in zip(traced.graph.nodes, examples):
            inputs.append(node.name[2:-1] if isinstance(example, torch.Tensor) else example.node.hint)
        return lower(traced, examples, **options)

    def stop(lowered):
        raise Generated(lowered.codegen()[0].value)

    card = {"get_device_properties": lambda *_: A100, "current_device": lambda: 0}
    contexts = [
        config.patch(force_disable_caches=True, joint_graph_constant_folding=False, pattern_matcher=False),
        patch.multiple(torch.cuda, _lazy_init=lambda: None, **card),
        patch.multiple(CudaInterface, get_compute_capability=lambda *_: 80, is_bf16_supported=lambda **_: True, **card),
        patch("torch._inductor.scheduler.has_triton", lambda: True),
        patch("torch.utils._triton.triton_hash_with_backend", lambda: ""),
        patch.object(compile_fx, "compile_fx", note_inputs),
        patch.object(graph.GraphLowering, "compile_to_module", stop),
        FakeTensorMode(allow_non_fake_inputs=True),
    ]
    with ExitStack() as stack:
        for context in contexts:
            stack.enter_context(context)
        try:
            kernels._compiled(getattr(kernels, formula), torch.device("cuda", 0), getattr(torch, dtype), SHAPE)
        except Generated as generated:
            return generated.args[0], inputs


class Kernel:
    """One generated kernel, without Inductor's launcher, which needs a driver."""

    def __init__(self, name, source, device_str):
        self.signature = json.loads(re.search(r"'signature': (\{.*?\})", source)[1].replace("'", '"'))
        source = re.sub(r"@triton_heuristics.*?\n\)\n|triton_helpers.set_driver_to_gpu\(\)", "", source, flags=re.S)
        if STEP == "interpret":
            source = source.replace("libdevice.rsqrt", "tl.rsqrt")
        (FOLDER / "kernel.py").write_text(source)  # Triton reads a kernel's source from its file
        path = (FOLDER / "kernel.py").rename(FOLDER / f"kernel{abs(hash(source))}.py")
        self.function = runpy.run_path(path)[name]

    def blocks(self, size):
        sizes = {"XBLOCK": size, "R0_BLOCK": 8}
        return {name: sizes[name] for name, kind in self.signature.items() if kind == "constexpr"}

    def machine_code(self, card):
        source = triton.compiler.ASTSource(self.function, self.signature, self.blocks(16))
        return triton.compile(source, triton.backends.compiler.GPUTarget("cuda", card, 32)).asm["cubin"]

    def run(self, *arguments, stream):
        count = arguments[list(self.signature).index("xnumel")]
        size = min(count & -count, 4096)  # a divisor, as Inductor drops the masks that its own blocks do not need
        self.function[(count // size,)](*arguments, **self.blocks(size))


def load(source):
    """The names in a generated module, with the CPU in place of the card."""
    for old, new in {
        r"async_compile\.triton": "Kernel",
        r"async_compile\.wait.*": "",
        r"_empty_strided_cuda": "_empty_strided_cpu",
        r"get_raw_stream\(0\)|torch.cuda.set_device\(0\)": "None",
        r"torch.cuda._DeviceGuard": "nullcontext",
    }.items():
        source = re.sub(old, new, source)
    names = {"Kernel": Kernel, "nullcontext": nullcontext, "__name__": "generated"}
    exec(source, names)
    return names


def compiled_sizes(source, card):
    """The bytes of machine code of each kernel, or Triton's complaint."""
    try:
        return [len(kernel.machine_code(card)) for kernel in load(source).values() if isinstance(kernel, Kernel)]
    except triton.CompilationError as error:
        return str(error)


def relative_error(source, inputs, formula, dtype):
    """Against the formula run eagerly, on a batch of another size than it was traced with."""
    torch.manual_seed(0)
    sizes = {100: 3}
    x, a = torch.randn(2, 3, 4, 2, 5, 2, CHANNELS).to(getattr(torch, dtype))
    g, b, p, q = torch.randn(4, CHANNELS)
    y, m, r = kernels._forward(x, g, b)
    values = {"x": x, "g": g, "b": b, "m": m, "r": r, "dy": torch.randn_like(y), "a": a, "p": p, "q": q} | sizes
    found = load(source)["call"]([values[name] for name in inputs])
    eager = getattr(kernels, formula)
    expected = eager(*(values[name] for name in inspect.signature(eager).parameters))
    return max(float((ours - theirs).norm() / theirs.norm()) for ours, theirs in zip(found, expected, strict=True))


def compile_all():
    modules = {f"{formula} {dtype}": generate(formula, dtype) for formula in FORMULAS for dtype in CARDS}
    (FOLDER / "modules.json").write_text(json.dumps(modules))
    found = {
        f"{name} sm_{card}": compiled_sizes(source, card)
        for name, (source, _) in modules.items()
        for card in CARDS[name.split()[1]]
    }
    too_new = modules["_forward float32"][0].replace("other=0.0)", "other=0.0).to(tl.float8e4nv).to(tl.float32)")
    return {"kernels": found, "planted": compiled_sizes(too_new, 75)}


def interpret_all():
    modules = json.loads((FOLDER / "modules.json").read_text())
    found = {name: relative_error(*module, *name.split()) for name, module in modules.items()}
    source, inputs = modules["_backward float32"]
    unpooled = source.replace("0.25", "1.0")
    return {"kernels": found, "planted": relative_error(unpooled, inputs, "_backward", "float32")}


(FOLDER / f"{STEP}.json").write_text(json.dumps({"compile": compile_all, "interpret": interpret_all}[STEP]()))
