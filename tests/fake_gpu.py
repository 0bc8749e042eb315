"""A GPU for machines without one: tensors that say they are on `cuda` or `mps`, and compute on the CPU.

They take the GPU's path through cobra and through PyTorch's Python, autograd and autocast, and keep a GPU's rules: no
operation mixes devices, the generator is its own, memory can run out, and Apple's has no float64. Unlike PyTorch's
FakeTensor they hold values, so a result can be compared with the CPU's. They run none of a GPU's own kernels.
A graph is recorded and replayed as on CUDA, and refuses what would need the host.
"""

import ctypes
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache, partial
from importlib import import_module
from pathlib import Path

import pytest
import torch
import torch._dynamo  # optimisers load it, and it must not learn of the fake
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

aten = torch.ops.aten
CPU = torch.device("cpu")
WORD = ctypes.sizeof(ctypes.c_void_p)
LIBRARIES = Path(torch.__file__).parent / "lib"

needs_cuda_build = pytest.mark.skipif(
    torch.cuda.is_available() or not (LIBRARIES / "libtorch_cuda.so").exists(),
    reason="the fake GPU needs a CUDA build of PyTorch for Linux, and no real GPU",
)


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values, device):
        layout = values.shape, values.stride(), values.storage_offset()
        tensor = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=device)
        tensor.on_cpu = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        if operation is aten._has_compatible_shallow_copy_type.default:  # PyTorch 2.11 asks this when `data` is set
            return True
        raise RuntimeError(f"{operation} got a tensor that has outlived its fake GPU.")

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.on_cpu = other.on_cpu

    def tolist(self):
        return self.cpu().tolist()

    def __reduce_ex__(self, protocol):
        return self.on_cpu.__reduce_ex__(protocol)

    def __repr__(self):
        return f"OnGpu({tuple(self.shape)}, {self.dtype})"


def mapped(change, value):
    """`value` with `change` applied to each tensor in it."""
    if type(value) in (list, tuple):
        return type(value)([mapped(change, item) for item in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def tensors_in(value):
    found = []
    mapped(found.append, value)
    return found


def on_cpu(tensor):
    return getattr(tensor, "on_cpu", tensor)


class FakeGraph:
    """Like a CUDA graph, it repeats the recorded operations on the recorded memory, and runs none of their Python."""

    def __init__(self):
        self.operations = []

    def record(self, operation, args, kwargs, result):
        if not operation.is_view and torch.Tag.inplace_view not in operation.tags:
            args, result = mapped(self._frozen, (args, result))
            self.operations.append(
                (operation, args, {key: mapped(self._frozen, kwargs[key]) for key in kwargs}, result)
            )

    @staticmethod
    def _frozen(tensor):
        """The same memory, with today's shape."""
        return torch.empty(0, dtype=tensor.dtype).set_(tensor.detach())

    def replay(self):
        with _disable_current_modes(), torch.no_grad():
            for operation, args, kwargs, recorded in self.operations:
                result = operation(*args, **kwargs)
                for old, new in zip(tensors_in(recorded), tensors_in(result)):
                    if old.data_ptr() != new.data_ptr():
                        old.copy_(new)


class FakeGpu(TorchDispatchMode):
    def __init__(self, kind):
        super().__init__()
        self.device, self.generator, self.operations = torch.device(kind, 0), torch.Generator(), set()
        self.free, self.largest = 16 << 30, 16 << 30  # bytes that it reports, and that one result may take
        self.capability = (8, 0)
        self.recording, self.graphs = None, []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = tensors_in([*args, *kwargs.values()])
        reads_gpu = any(isinstance(tensor, OnGpu) for tensor in tensors)
        writes_gpu = kwargs["device"].type == self.device.type if kwargs.get("device") else reads_gpu
        if not reads_gpu and not writes_gpu:
            return operation(*args, **kwargs)
        self.operations.add(operation)
        if operation not in (aten.copy_.default, aten._to_copy.default):
            self._check_devices(operation, tensors)
        if kwargs.get("device"):
            kwargs["device"] = CPU
        with self._own_generator() if torch.Tag.nondeterministic_seeded in operation.tags else nullcontext():
            values, options = mapped(on_cpu, args), {name: mapped(on_cpu, kwargs[name]) for name in kwargs}
            result = operation(*values, **options)
        if self.recording:
            self._check_recordable(operation, tensors, writes_gpu)
            self.recording.record(operation, values, options, result)
        if torch.Tag.inplace_view in operation.tags:
            args[0].data = OnGpu(result, self.device)
        if operation._schema.is_mutable:
            given = {id(on_cpu(tensor)): tensor for tensor in tensors}
            return mapped(lambda tensor: given[id(tensor)], result)
        return mapped(partial(self._place, operation), result) if writes_gpu else result

    def _check_devices(self, operation, tensors):
        strays = [tensor for tensor in tensors if not isinstance(tensor, OnGpu)]
        written = operation._schema.is_mutable and not isinstance(tensors[0], OnGpu)
        if written or any(tensor.ndim for tensor in strays):  # a number may stay on the CPU
            raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}.")

    def _check_recordable(self, operation, tensors, writes_gpu):
        copies = operation in (aten.copy_.default, aten._to_copy.default)
        if copies and not (writes_gpu and all(isinstance(tensor, OnGpu) for tensor in tensors)):
            raise RuntimeError("A graph cannot hold a copy from or to the host.")
        if operation is aten._local_scalar_dense.default or torch.Tag.nondeterministic_seeded in operation.tags:
            raise RuntimeError(f"A graph cannot hold {operation}.")

    @contextmanager
    def _record(self, graph, **_):
        self.recording = graph
        self.graphs.append(graph)
        try:
            yield
        finally:
            self.recording = None

    def _place(self, operation, values):
        if values.dtype == torch.float64 and self.device.type == "mps":
            raise TypeError(f"The MPS framework doesn't support float64, in {operation}.")
        if values.nbytes > self.largest and not operation.is_view:
            raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {values.nbytes} bytes.")
        return OnGpu(values, self.device)

    @contextmanager
    def _own_generator(self):
        with torch.random.fork_rng([]):
            torch.set_rng_state(self.generator.get_state())
            yield
            self.generator.set_state(torch.get_rng_state())

    def answers(self):
        """What stands in for the functions of `torch.cuda` or `torch.mps`."""
        both = {
            "is_available": lambda: True,
            "device_count": lambda: 1,
            "synchronize": lambda *_: None,
            "manual_seed": self.generator.manual_seed,
            "get_rng_state": lambda *_: self.generator.get_state(),
            "set_rng_state": lambda state, *_: self.generator.set_state(state),
        }
        if self.device.type == "mps":
            return both | {"recommended_max_memory": lambda: self.free, "current_allocated_memory": lambda: 0}
        return both | {
            "_lazy_init": lambda: None,
            "_exchange_device": lambda index: 0,
            "_maybe_exchange_device": lambda index: 0,
            "current_device": lambda: 0,
            "get_device_name": lambda *_: "Fake GPU",
            "get_device_capability": lambda *_: self.capability,
            "get_arch_list": lambda: ["sm_75", "sm_80", "sm_90", "compute_90"],
            "is_bf16_supported": lambda *_: True,
            "is_current_stream_capturing": lambda: self.recording is not None,
            "CUDAGraph": FakeGraph,
            "graph": self._record,
            "stream": nullcontext,
            "mem_get_info": lambda *_: (self.free, 80 << 30),
            "memory_reserved": lambda *_: 0,
            "memory_allocated": lambda *_: 0,
        }


@contextmanager
def replaced(pointer, address):
    before, pointer.value = pointer.value, address
    try:
        yield
    finally:
        pointer.value = before


@cache
def mps_guard():
    """The address of a device guard for `mps` that does nothing, which PyTorch has only as a header."""
    source = """#include <c10/core/impl/FakeGuardImpl.h>
    extern "C" void* guard() { return new c10::impl::FakeGuardImpl<c10::DeviceType::MPS>; }"""
    if not shutil.which("g++"):
        pytest.skip("the fake mps needs g++")
    with tempfile.TemporaryDirectory() as folder:
        build = ["g++", "-std=c++20", "-shared", "-fPIC", f"-I{LIBRARIES.parent}/include", "-o", f"{folder}/guard.so"]
        subprocess.run([*build, "-xc++", "-", f"-L{LIBRARIES}", "-lc10"], input=source, text=True, check=True)
        make = ctypes.CDLL(f"{folder}/guard.so").guard
    make.restype = ctypes.c_void_p
    return make()


def hooks_of(backend):
    """The pointer to the virtual methods through which PyTorch asks about "CUDA" or "MPS", and a copy of them."""
    name = f"get{backend}Hooks"
    get_hooks = ctypes.CDLL(LIBRARIES / "libtorch_cpu.so")[f"_ZN2at6detail{len(name)}{name}Ev"]
    get_hooks.restype = ctypes.c_void_p
    pointer = ctypes.c_void_p.from_address(get_hooks())
    return pointer, (ctypes.c_void_p * 100).from_buffer_copy(ctypes.string_at(pointer.value - 2 * WORD, 100 * WORD))


@contextmanager
def without_a_driver(kind):
    """Keep PyTorch's C++ from calling the driver. Python cannot reach these places, so ctypes does."""
    torch.ones(1, requires_grad=True).backward()  # autograd counts the devices once, and must find none
    registry = "_ZN3c104impl26device_guard_impl_registryE"
    guards = (ctypes.c_void_p * 14).in_dll(ctypes.CDLL(LIBRARIES / "libc10.so"), registry)
    for_cuda, for_mps = (ctypes.c_void_p.from_buffer(guards, WORD * device_type) for device_type in (1, 13))
    hooks = {backend: hooks_of(backend.upper()) for backend in ("cuda", "mps")}
    is_built, is_available, has_context = 4, 5, 6  # after two words of type information and two destructors
    yes, no = (hooks["cuda"][1][method] for method in (is_built, is_available))
    with ExitStack() as stack:
        for backend, (pointer, methods) in hooks.items():
            methods[is_built], methods[has_context] = yes if backend == kind else no, no
            stack.enter_context(replaced(pointer, ctypes.addressof(methods) + 2 * WORD))
        stack.enter_context(replaced(for_mps, mps_guard() if kind == "mps" else None))
        stack.enter_context(replaced(for_cuda, for_cuda.value))
        if kind == "cuda":
            torch._C._ensureCUDADeviceGuardSet()  # installs such a guard for CUDA
        yield


def in_this_thread(backward, *args, **kwargs):
    with torch.autograd.set_multithreading_enabled(False):
        return backward(*args, **kwargs)


@contextmanager
def fake_gpu(kind="cuda"):
    """Within this block the machine has one GPU, of the `kind` "cuda" or "mps"."""
    gpu = FakeGpu(kind)
    with ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        for name, answer in gpu.answers().items():
            patch.setattr(getattr(torch, kind), name, answer)
        patch.setattr("torch.backends.mps.is_available", lambda: kind == "mps")
        patch.setattr("torch.accelerator.current_accelerator", lambda *_, **__: None)
        patch.setattr(
            "torch.autograd._engine_run_backward", partial(in_this_thread, torch.autograd._engine_run_backward)
        )
        patch.setattr("torch.Tensor.pin_memory", lambda tensor: tensor)
        patch.setattr(import_module("torch.optim.optimizer"), "_foreach_supported_types", [OnGpu])
        patch.setattr("cobra.compute.kernels._compiled", lambda formula, *_: formula)  # see test_triton.py
        patch.setattr("cobra.compute.graphs._recording_stream", lambda device: None)
        stack.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)  # or `torch.tensor` would copy to the device unseen
        stack.enter_context(without_a_driver(kind))
        yield stack.enter_context(gpu)
