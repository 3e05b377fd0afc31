"""An imitation of a GPU: it computes on the CPU, and rejects what the real device would."""

from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from unittest.mock import patch

import pytest
import torch
import torch._dynamo  # optimisers import it late, which fails inside a mode
import yaml
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

CPU = torch.device("cpu")
_MAY_MIX = {"copy_", "view_as", "expand_as", "reshape_as", "_has_compatible_shallow_copy_type"}
_NEW_ON_MPS = ("_embedding_bag", "_standard_gamma")  # older torch has no kernels for these


class DeviceError(RuntimeError):
    pass


@cache
def _operators():
    """PyTorch's own list of operators and their kernels, which a CPU build also ships."""
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text("utf-8")
    listed = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in listed}


@cache
def has_kernel(name, backend):
    entry = _operators().get(name, {})
    keys = {key for listed in entry.get("dispatch", {}) for key in listed.split(", ")}
    if "ufunc_inner_loop" in entry:
        keys |= {"CPU", "CUDA"}
    if backend in keys or any(key.startswith("Composite") for key in keys):
        return True
    if "structured_delegate" in entry:
        return has_kernel(entry["structured_delegate"], backend)
    return not keys  # it is then written in terms of other operators


def _tensors(value):
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _tensors(part)


def _is_tagged(tensor):
    return hasattr(tensor.untyped_storage(), "imitated")


class _Kernels(TorchDispatchMode):
    """Sees the operators that a call comes down to, those of the backward pass too."""

    def __init__(self, backend):
        super().__init__()
        self.backend = backend

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.name().removeprefix("aten::")
        if not has_kernel(name, self.backend):
            if (
                self.backend == "MPS"
                and name.startswith(_NEW_ON_MPS)
                and torch.__version__ < "2.13"
            ):
                pytest.skip(f"this torch has no MPS kernel for {name}")
            raise DeviceError(f"{name} has no {self.backend} kernel")
        return func(*args, **(kwargs or {}))


class _Imitation(TorchFunctionMode):
    """Tags the storages that are made for `device`."""

    def __init__(self, device):
        super().__init__()
        self.device, self.calls, self._checked = device, 0, set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        if name == "__get__" and func.__self__.__name__ in ("device", "is_cpu"):
            device = self.device if _is_tagged(args[0]) else CPU
            return device if func.__self__.__name__ == "device" else device == CPU
        if name in ("to", "cpu"):
            return self._moved(*args, **(kwargs if name == "to" else {"device": CPU}))
        if name in ("device", "_parse_to"):
            return func(*args, **kwargs)
        operands = list(_tensors([args, list(kwargs.values())]))
        there = any(map(_is_tagged, operands))
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]) != CPU, CPU
            if name in ("as_tensor", "asarray"):
                return self._placed(func(*args, **kwargs), there)
        elif there:
            self._check_operands(name, args, operands)
        generator = kwargs.get("generator")
        if generator is not None and (generator.device != CPU) != there:
            raise DeviceError(f"{name} got a generator of another device")
        if not there:
            return func(*args, **kwargs)
        result = self._run(func, args, kwargs, operands)
        if name not in _MAY_MIX:
            self._tag(result)
        return result

    def _run(self, func, args, kwargs, operands):
        """Watching the kernels is slow, so each form of a call is watched once."""
        self.calls += 1
        form = func, len(args), *kwargs, *((one.dtype, one.dim()) for one in operands)
        if form in self._checked and func.__name__ != "backward":
            return func(*args, **kwargs)
        with _Kernels(self.device.type.upper()):
            result = func(*args, **kwargs)
        self._checked.add(form)
        return result

    def _check_operands(self, name, args, operands):
        if name in ("numpy", "__array__"):
            raise DeviceError("numpy() needs a tensor on the CPU")
        if name in _MAY_MIX or name == "__set__":
            return
        if name in ("__getitem__", "__setitem__") and _is_tagged(args[0]):
            operands = _tensors(args[2:])  # indices may stay on the CPU
        written = name.endswith("_") and not name.endswith("__") and isinstance(args[0], Tensor)
        for one in operands:
            if not _is_tagged(one) and (one.dim() or (written and one is args[0])):
                raise DeviceError(f"{name} got tensors of two devices")

    def _moved(self, tensor, *args, copy=False, **kwargs):
        if args and isinstance(args[0], Tensor):
            there, dtype = _is_tagged(args[0]), args[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
            there = _is_tagged(tensor) if device is None else device != CPU
        return self._placed(tensor.to(dtype or tensor.dtype, copy=copy), there)

    def _placed(self, tensor, there):
        if _is_tagged(tensor) == there:
            return tensor
        return self._tag(tensor.clone()) if there else tensor.clone()

    def _tag(self, result):
        for tensor in _tensors(result):
            if self.device.type == "mps" and tensor.dtype == torch.float64:
                raise TypeError("MPS has no float64")
            tensor.untyped_storage().imitated = True
        return result


class _Generator(torch.Generator):
    def __new__(cls, device=CPU):
        return super().__new__(cls)

    def __init__(self, device=CPU):
        self._device = torch.device(device)

    device = property(lambda self: self._device)


@contextmanager
def imitated(name):
    """Inside, `cuda` or `mps` exists. The yielded mode counts the `calls` made on it."""
    with patch("torch.Generator", _Generator), _Imitation(torch.device(name)) as mode:
        yield mode
