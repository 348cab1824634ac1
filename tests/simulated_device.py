"""A second device for machines that have none, named `sim`.

Its tensors hold real numbers and are computed by the CPU's kernels, but follow a GPU's rules: they
do not mix with CPU tensors, do not turn into NumPy arrays, and every read by the host is counted.
An index out of range poisons it, and it notes the operations that CUDA does not repeat exactly.
It has dense tensors only, and says nothing about a real accelerator's speed, rounding or kernels.

Inside `as_mps()` it also refuses what a Mac's GPU refuses in the oldest torch that we support.

Use the `second_device` fixture, or run the device-aware tests with `pytest --device sim`.
"""

from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache, partial
from unittest import mock
from weakref import WeakValueDictionary

import torch
from lightning.pytorch.accelerators import AcceleratorRegistry, CPUAccelerator
from torch.utils import backend_registration

from scmc_torch._internal import devices
from scmc_torch._internal.indexing import check_indices_of

NAME = "sim"
SUPPORTED = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")

aten = torch.ops.aten
_Generator = torch.Generator
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_INDEXING = {"index", "index_put", "index_put_impl"}
_WAITING = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}
# From the documentation of `torch.use_deterministic_algorithms`: these add floats in any order.
_UNORDERED_SUMS = {"index_add", "scatter_add", "scatter_reduce", "index_reduce", "put", "bincount"}
_NO_FLOAT64 = "the MPS framework doesn't support float64"
_ASSERTION = "CUDA error: device-side assert triggered"
# From `native_functions.yaml` of torch 2.6: these have no MPS kernel, or call one that has none.
# Those for images, quantisation, sparse layouts and special polynomials are left out.
_NOT_ON_MPS = """
    _cdist_backward _embedding_bag _embedding_bag_forward_only _linalg_det _linalg_eigh
    _linalg_eigvals _linalg_slogdet _linalg_solve_ex _linalg_svd _pdist_forward _sample_dirichlet
    _standard_gamma _unique angle binomial cauchy cholesky cholesky_inverse cholesky_solve cummax
    cummin embedding_renorm erfc frexp gcd geometric geqrf hardshrink heaviside igamma igammac
    index_copy index_reduce kthvalue lcm linalg_cholesky_ex linalg_eig linalg_householder_product
    linalg_lstsq linalg_lu linalg_lu_factor_ex linalg_lu_solve linalg_matrix_exp linalg_pinv
    linalg_qr log_normal logcumsumexp logspace lu_unpack mode mvlgamma nanmedian nonzero_static
    ormqr poisson put segment_reduce sinc special_entr special_erfcx special_log_ndtr special_ndtri
    special_xlog1py special_zeta take unique_dim vdot
""".split()  # noqa: SIM905
_PRODUCTS = {"addmm", "baddbmm", "bmm", "mm"}


@dataclass
class Traffic:
    """What the device has been asked to do.

    Attributes:
        operations: Tensor operations, views included.
        reads: Those for which the host has to wait: copies to the CPU, `item`, `bool`, and any
            whose output's shape depends on the data, such as `nonzero`.
        unrepeatable: The names of those whose rounding on CUDA differs from run to run.
    """

    operations: int = 0
    reads: int = 0
    unrepeatable: set[str] = field(default_factory=set)


_counters = []
_device_generators = WeakValueDictionary()  # by address, since operations get other Python objects


@contextmanager
def counting():
    """Count the device's `Traffic` inside the block."""
    _counters.append(Traffic())
    try:
        yield _counters[-1]
    finally:
        _counters.pop()


class SimulatedTensor(torch.Tensor):
    """A tensor on the device. Its numbers are in `host`, a CPU tensor."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        if host.dtype == torch.float64 and register()[0].is_mps:
            raise TypeError(_NO_FLOAT64)
        is_inference = host.is_inference()
        is_in_mode = is_inference == torch.is_inference_mode_enabled()
        with nullcontext() if is_in_mode else torch.inference_mode(is_inference):
            tensor = torch.Tensor._make_wrapper_subclass(
                cls,
                host.shape,
                strides=host.stride(),
                storage_offset=host.storage_offset(),
                dtype=host.dtype,
                device=torch.device(NAME, 0),
            )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, *args, **kwargs or {})

    @property
    def data(self):
        return torch.Tensor.data.__get__(self)

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.host = other.host

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        return self.detach().cpu().numpy()

    def __reduce_ex__(self, protocol):
        arguments = self.detach().cpu(), self.dtype, str(self.device), self.requires_grad
        return torch._utils._rebuild_device_tensor_from_cpu_tensor, arguments

    def __repr__(self):
        return f"{self.host!r} on {self.device}"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)


class _GeneratorType(type(_Generator)):
    def __instancecheck__(cls, instance):
        return isinstance(instance, _Generator)


class SimulatedGenerator(_Generator, metaclass=_GeneratorType):
    """Stands in for `torch.Generator`, which cannot be made for a backend written in Python."""

    def __new__(cls, device="cpu"):
        if torch.device(device).type != NAME:
            return _Generator(device)
        generator = super().__new__(cls)
        _device_generators[generator._cdata] = generator
        return generator


def _mapped(function, values):
    """Torch's `tree_map` for tuples and lists, at a tenth of its cost."""
    if isinstance(values, tuple | list):
        return type(values)([_mapped(function, value) for value in values])
    return function(values)


@cache
def _facts(operation):
    """Its bare name, and whether it is made of others, writes in place, and makes the host wait."""
    return (
        operation.overloadpacket.__name__.strip("_"),
        torch._C._dispatch_has_kernel_for_dispatch_key(operation.name(), _COMPOSITE),
        operation._schema.is_mutable,
        not _WAITING.isdisjoint(operation.tags),
    )


def _check_not_mixed(operation, args, kwargs):
    """As on CUDA, only copies, scalar inputs and the indices of a device tensor may cross."""
    name, _, writes, _ = _facts(operation)
    if name in ("copy", "to_copy"):
        return
    if name in _INDEXING and isinstance(args[0], SimulatedTensor):
        args = args[0], *args[2:]
    written = args[0] if writes else None
    values = []
    _mapped(values.append, (*args, *kwargs.values()))
    for value in values:
        if isinstance(value, _Generator) and value._cdata not in _device_generators:
            raise RuntimeError(f"Expected a '{NAME}' device type for generator in {operation}")
        on_host = isinstance(value, torch.Tensor) and not isinstance(value, SimulatedTensor)
        if on_host and (value.ndim or value is written):
            raise RuntimeError(
                "Expected all tensors to be on the same device, but found at least two devices, "
                f"{NAME}:0 and {value.device}, in {operation}"
            )


def _waits(operation, args, kwargs, leaving):
    name, _, _, depends_on_data = _facts(operation)
    if name in ("copy", "to_copy"):
        return leaving or (args[0].device.type != NAME and name == "copy")
    if name == "index":
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return depends_on_data and kwargs.get("output_size") is None


def _is_unrepeatable(name, args):
    floats = any(isinstance(value, torch.Tensor) and value.is_floating_point() for value in args)
    takes_an_extreme = any(value in ("amin", "amax") for value in args if isinstance(value, str))
    return name in _UNORDERED_SUMS and floats and not takes_an_extreme


def _assert_in_range(operation, args):
    """As on CUDA, a bad index is no `IndexError`, and nothing runs on the device afterwards."""
    backend = register()[0]
    try:
        check_indices_of(operation, args)
    except IndexError:
        backend.poisoned = True
    if backend.poisoned:
        raise RuntimeError(_ASSERTION)


def _check_for_mps(operation, args, kwargs):
    """Refuse an operation that MPS has no kernel for, or none for these arguments."""
    name = _facts(operation)[0]
    if operation.overloadpacket.__name__.rstrip("_") in _NOT_ON_MPS:
        raise NotImplementedError(f"{operation} is not currently implemented for the MPS device")
    accumulates = name in _INDEXING and len(args) > 3 and args[3]
    if accumulates and args[0].dtype not in (torch.float32, torch.int32):
        raise RuntimeError(f"MPS cannot accumulate {args[0].dtype} in {operation}")
    if name == "index_add" and args[0].dtype == torch.int64:
        raise RuntimeError(f"MPS cannot accumulate {args[0].dtype} in {operation}")
    if name in _PRODUCTS and not all(arg.numel() and arg.is_floating_point() for arg in args):
        raise RuntimeError(f"MPS cannot multiply empty or integer matrices in {operation}")
    # Even a copy to the CPU is cast on the device.
    target = args[0].dtype if name == "copy" else kwargs.get("dtype")
    if target == torch.float64:
        raise TypeError(_NO_FLOAT64)


def _run(operation, *args, **kwargs):
    """Run an operation on the hosts of its arguments, and put its results on the device."""
    name, is_composite, writes, _ = _facts(operation)
    if is_composite:
        # Inference mode hands these over whole. `to` and `item` must be seen as their parts.
        return operation._op_dk(_COMPOSITE, *args, **kwargs)
    _check_not_mixed(operation, args, kwargs)
    if register()[0].is_mps:
        _check_for_mps(operation, args, kwargs)
    leaving = kwargs.get("device") is not None and kwargs["device"].type != NAME
    given = {}

    def to_host(value):
        if isinstance(value, torch.device) and value.type == NAME:
            return torch.device("cpu")
        if isinstance(value, torch.Tensor):
            given[id(getattr(value, "host", value))] = value
        return value.host if isinstance(value, SimulatedTensor) else value

    def to_device(value):
        if not isinstance(value, torch.Tensor) or leaving:
            return value
        if id(value) not in given or not writes:
            return SimulatedTensor(value)
        tensor = given[id(value)]
        if (tensor.shape, tensor.stride()) != (value.shape, value.stride()):  # resized in place
            tensor.data = SimulatedTensor(value)
        return tensor

    for traffic in _counters:
        traffic.operations += 1
        traffic.reads += _waits(operation, args, kwargs, leaving)
        if _is_unrepeatable(name, args):
            traffic.unrepeatable.add(name)
    args = _mapped(to_host, args)
    kwargs = {key: _mapped(to_host, value) for key, value in kwargs.items()}
    _assert_in_range(operation, args)
    return _mapped(to_device, operation(*args, **kwargs))


class _Backend(backend_registration._DummyBackendModule if SUPPORTED else object):
    """What `torch.sim` offers. Random numbers come from the CPU's generator."""

    plugged_in = False
    poisoned = False
    is_mps = False

    def is_available(self):
        return self.plugged_in

    def device_count(self):
        return int(self.plugged_in)

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


class SimulatedAccelerator(CPUAccelerator):
    """Lets Lightning train on the device."""

    def setup_device(self, device):
        assert device.type == NAME

    @staticmethod
    def name():
        return NAME


@cache
def register():
    """Tell torch of the backend. This cannot be undone, and must precede every backward pass."""
    backend = _Backend()
    backend_registration._setup_privateuseone_for_python_backend(NAME, backend)
    # These make a tensor on the device, so they have no `SimulatedTensor` to dispatch on.
    kernels = torch.library.Library("aten", "IMPL")
    for operation in (aten.empty.memory_format, aten.empty_strided.default, aten.copy_.default):
        kernels.impl(operation, partial(_run, operation), "PrivateUse1")
    others = torch.library.Library("_", "IMPL")
    others.fallback(_run, "PrivateUse1")
    AcceleratorRegistry.register(NAME, SimulatedAccelerator)
    return backend, kernels, others


@contextmanager
def plugged_in():
    """Make the device available inside the block, and give its `torch.device`.

    A device that is poisoned inside the block is well again after it.
    """
    backend = register()[0]
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(backend, "plugged_in", True))
        stack.enter_context(mock.patch.object(backend, "poisoned", False))
        stack.enter_context(mock.patch.object(torch, "Generator", SimulatedGenerator))
        # The backward pass would otherwise run on a thread of the device's own.
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))
        yield torch.device(NAME, 0)


@contextmanager
def as_mps():
    """Inside the block, the device keeps the rules of MPS too, and the library takes it for one."""
    with (
        mock.patch.object(register()[0], "is_mps", True),
        mock.patch.object(devices, "_WITHOUT_FLOAT64", (NAME,)),
        mock.patch.object(torch.backends.mps, "is_available", return_value=True),
    ):
        yield
