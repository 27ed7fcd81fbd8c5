"""Makes tensors in the host's memory act as those of a CUDA device, in any build of PyTorch.

A mark on a tensor's storage says which GPU holds it. Results inherit the mark. What PyTorch refuses
on a GPU is refused here: mixing devices, reading from NumPy, and waiting during a capture.
"""

import functools

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

CPU, PLAIN = torch.device("cpu"), torch._C.TensorBase
FACTORIES = "arange", "as_tensor", "empty", "empty_strided", "eye", "full", "ones", "rand", "randn"
FACTORIES += "randint", "tensor", "zeros"
# The host needs these operators' values, or the size of their result.
BLOCKING = {"_local_scalar_dense", "equal", "nonzero", "_unique2", "bincount", "masked_select"}
EMPTY = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}


def device_of(tensor):
    real = PLAIN.device.__get__(tensor)
    return getattr(tensor.untyped_storage(), "gpu", CPU) if real == CPU else real


def is_pinned(tensor):
    return hasattr(tensor.untyped_storage(), "pinned")


def tensors_in(*values):
    return [each for each in tree_leaves(values) if isinstance(each, Tensor)]


class Operators(TorchDispatchMode):
    """Sees every operator, also those that autograd calls."""

    def __init__(self, runtime, filling):
        super().__init__()
        self.runtime, self.filling = runtime, filling
        self.target = None  # the device that a factory or a copy was asked for

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name, kwargs = operator.overloadpacket.__name__, kwargs or {}
        if operator.namespace == "dfkernels":  # what it is made of must be seen too
            with self:
                keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
                return operator.redispatch(keys, *args, **kwargs)
        if torch._C._dispatch_has_kernel_for_dispatch_key(
            operator.name(), "CompositeImplicitAutograd"
        ):
            with self:  # below autograd, nothing has taken it apart yet
                return operator.decompose(*args, **kwargs)
        given = tensors_in(args, kwargs)
        gpu = next((each for each in map(device_of, given) if each.type == "cuda"), None)
        if (gpu or self.target or CPU) == CPU or operator.is_view:
            return operator(*args, **kwargs)
        self._check(name, args, kwargs, given, gpu)
        result = self._run(operator, name, args, kwargs)
        known = {id(each.untyped_storage()) for each in given}
        for each in tensors_in(result):
            if id(each.untyped_storage()) not in known:
                each.untyped_storage().gpu = self.target or gpu
        return result

    def _check(self, name, args, kwargs, given, gpu):
        others = [each for each in given if device_of(each) != (self.target or gpu)]
        if name in BLOCKING or (name == "index" and any(x.dtype == torch.bool for x in given[1:])):
            self.runtime.block(name)
        if name in ("copy_", "_to_copy"):
            host = [each for each in given if device_of(each) == CPU]
            overlaps = (kwargs.get("non_blocking") or any(args[2:])) and all(map(is_pinned, host))
            if self.target == CPU or (host and not overlaps):
                self.runtime.block("a copy between the host and a GPU")
        elif name.startswith("index") and device_of(args[0]) == gpu and others:
            self.runtime.block("an index from the host")
        elif any(each.ndim or device_of(each) != CPU for each in others):
            raise RuntimeError(f"{name} expected all tensors to be on the same device")

    def _run(self, operator, name, args, kwargs):
        call = functools.partial(operator, *args, **kwargs)
        if name in EMPTY:
            result = call()
            return result.fill_(self.filling() if result.is_floating_point() else 0)
        if self.runtime.capturing is None or torch.Tag.inplace_view in operator.tags:
            return call()
        if operator._schema.is_mutable:
            self.runtime.enqueue(plainly(call))
            return kwargs.get("out", args[0]) if operator._schema.returns else None
        result = call()

        def again():
            for old, new in zip(tensors_in(result), tensors_in(call()), strict=True):
                old.copy_(new)

        self.runtime.enqueue(plainly(again))
        return result


def plainly(work):
    def run():
        with _disable_current_modes(), torch.no_grad():
            work()

    return run


def install(patch, operators):
    """Replaces what takes a device by name, or tells one."""
    runtime, to, numpy, tolist = operators.runtime, Tensor.to, Tensor.numpy, Tensor.tolist

    def made_on(device, make):
        device = torch.device(device)
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", runtime.device_index)
        before, operators.target = operators.target, device
        try:
            return make()
        finally:
            operators.target = before

    def factory(make):
        @functools.wraps(make)
        def call(*args, device=None, pin_memory=False, **kwargs):
            if device is None or torch.device(device).type != "cuda":
                result = make(*args, device=device, **kwargs)
                if pin_memory:
                    result.untyped_storage().pinned = True
                return result
            if make.__name__.endswith("tensor"):
                return make(*args, **kwargs).to(device)
            return made_on(device, lambda: make(*args, **kwargs))

        return call

    def move(tensor, *args, copy=False, **kwargs):
        device, dtype, non_blocking, layout = torch._C._nn._parse_to(*args, **kwargs)
        device = device_of(args[0]) if args and isinstance(args[0], Tensor) else device
        if device is None or "cuda" not in (device.type, device_of(tensor).type):
            return to(tensor, *args, copy=copy, **kwargs)
        more = {"dtype": dtype, "non_blocking": non_blocking, "memory_format": layout}
        return made_on(
            device,
            lambda: to(tensor, **more, copy=copy or operators.target != device_of(tensor)),
        )

    def as_array(tensor, force=False):
        if tensor.is_cuda and not force:
            raise TypeError(f"can't convert {tensor.device} device type tensor to numpy")
        return numpy(tensor.cpu(), force=force)

    def new_tensor(tensor, data, dtype=None):
        return torch.tensor(data, dtype=dtype or tensor.dtype, device=tensor.device)

    for name in FACTORIES:
        patch.setattr(torch, name, factory(getattr(torch, name)))
    for name, value in {
        "device": property(device_of),
        "is_cuda": property(lambda tensor: device_of(tensor).type == "cuda"),
        "is_cpu": property(lambda tensor: device_of(tensor) == CPU),
        "to": move,
        "cpu": lambda tensor: move(tensor, "cpu"),
        "cuda": lambda tensor, device=None: move(tensor, device or "cuda"),
        "numpy": as_array,
        "tolist": lambda tensor: tolist(tensor.cpu()),
        "new_tensor": new_tensor,
        "record_stream": lambda tensor, stream: None,
    }.items():
        patch.setattr(Tensor, name, value)

    # The CPU's autocast acts for the GPU's, since the arithmetic is really done there.
    def as_host(kind):
        return "cpu" if kind == "cuda" else kind

    start, is_enabled = torch.autocast.__init__, torch.is_autocast_enabled
    dtype_of = torch.get_autocast_dtype
    patch.setattr(torch, "is_autocast_enabled", lambda kind="cuda": is_enabled(as_host(kind)))
    patch.setattr(torch, "get_autocast_dtype", lambda kind: dtype_of(as_host(kind)))
    patch.setattr(
        torch.autocast,
        "__init__",
        lambda self, device_type, *more, **rest: start(self, as_host(device_type), *more, **rest),
    )
