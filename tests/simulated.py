"""A GPU simulated on the CPU, with values.

Storages are marked as being on the device, and torch's Python interface is made to treat them as a
GPU's: it refuses to mix them with the host's or to show them to NumPy, and counts each wait.
"""

import traceback
from collections import Counter
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

HOST = torch.device("cpu")
READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__contains__"}
#: Their result, its shape or their error check depends on values.
WAITS = READS | {
    *("equal", "allclose", "nonzero", "argwhere", "masked_select", "unique", "bincount"),
    *("linalg_cholesky", "linalg_inv", "linalg_solve", "linalg_svd", "linalg_eigh", "inverse"),
    *("_is_all_true_", "repeat_interleave", "__repr__", "__format__"),
}
INDEXING = {"__getitem__", "__setitem__"}
#: They take no values from their other arguments, or may take them from anywhere.
UNMIXED = {"copy_", "expand_as", "view_as", "__set__", "backward", "grad", "__deepcopy__"}
UNMIXED |= {"_has_compatible_shallow_copy_type", "is_set_to"}
APPLE_LACKS = {"linalg_svd", "linalg_eigh", "linalg_qr", "linalg_svdvals"}
SOLVE_COLUMNS, SOLVER_BATCH = 524_280, 65_535


def tensors_in(value):
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for each in value:
            yield from tensors_in(each)
    elif isinstance(value, dict):
        yield from tensors_in(list(value.values()))


def is_marked(tensor):
    return tensor.layout == torch.strided and hasattr(tensor.untyped_storage(), "simulated")


class Simulated(TorchFunctionMode):
    """`kind` is "cuda", or "mps", which has no float64 and `lacks` some operations."""

    def __init__(self, kind="cuda", memory=2**33, lacks=()):
        super().__init__()
        self.device, self.memory = torch.device(kind, 0), memory
        self.lacks = set(lacks) | (APPLE_LACKS if kind == "mps" else set())
        self.used = 0
        self.reset()

    def reset(self):
        self.waits = Counter()  # by the line that caused them
        self.launches = self.uploads = self.uploaded = self.downloaded = 0
        self.peak, self.widest_double = self.used, 0

    @property
    def syncs(self):
        return self.waits.total()

    def __enter__(self):
        self._patches = stack = ExitStack()
        for owner, name, stand_in in [
            (torch.cuda, "mem_get_info", lambda _: (self.memory - self.used, self.memory)),
            (torch.mps, "recommended_max_memory", lambda: self.memory),
            (torch.mps, "driver_allocated_memory", lambda: self.used),
            # The simulated device draws from the CPU's generator.
            (torch.cuda, "get_rng_state", lambda *_: torch.get_rng_state()),
            (torch.cuda, "set_rng_state", lambda state, *_: torch.set_rng_state(state)),
            (torch, "Generator", _HostGenerator),
        ]:
            stack.enter_context(patch.object(owner, name, stand_in))
        return super().__enter__()

    def __exit__(self, *details):
        self._patches.close()
        return super().__exit__(*details)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._to(name, args, kwargs)
        given = list(tensors_in((args, kwargs)))
        there = [tensor for tensor in given if is_marked(tensor)]
        asked = kwargs.get("device")
        target = bool(there) if asked is None else torch.device(asked).type == self.device.type
        if not there and not target:
            return function(*args, **kwargs)
        if asked is not None and target:
            kwargs["device"] = HOST
        if name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            return self._made(function(*args, **kwargs), args[name == "new_tensor"], target)
        if name in ("numpy", "__array__"):
            if not kwargs.get("force"):
                raise TypeError(f"can't convert {self.device} device type tensor to numpy")
            self._download(args[0])
            return np.array(function(*args, **kwargs))
        self._check(name, args, given, there)
        result = function(*args, **kwargs)
        if target and name not in ("__set__", "copy_"):
            result = self._results(result, given)
        return result

    def _check(self, name, args, given, there):
        if name in self.lacks:
            raise NotImplementedError(f"The operator '{name}' is not currently implemented. Sorry.")
        here = [tensor for tensor in given if tensor.ndim and not is_marked(tensor)]
        if name in INDEXING:
            indices = list(tensors_in(args[1]))
            if any(map(is_marked, indices)) and not is_marked(args[0]):
                raise RuntimeError("indices should be on the cpu, as the indexed tensor is")
            if any(is_marked(i) and (i.dtype == torch.bool or not i.ndim) for i in indices):
                self._wait()
            here = [tensor for tensor in here if not any(tensor is index for index in indices)]
        if here and there and name not in UNMIXED:
            raise RuntimeError(f"{name} expected all tensors to be on the same device")
        if name in WAITS or (name == "where" and len(args) == 1):
            self._wait()
        if name == "linalg_solve_triangular":
            assert args[1].shape[-1] <= SOLVE_COLUMNS, "CUDA would give wrong values"
        if name.startswith("linalg_") and name != "linalg_vector_norm":
            assert all(t.shape[:-2].numel() <= SOLVER_BATCH for t in given), "too large a batch"

    def _results(self, result, given):
        # An operation may hand back a scalar of the host, or a view of it, beside its own results.
        old = {id(tensor.untyped_storage()) for tensor in given}
        new = [tensor for tensor in tensors_in(result) if id(tensor.untyped_storage()) not in old]
        self.launches += bool(new)
        for tensor in new:
            self._mark(tensor)
        return result

    def _attribute(self, getter, tensor):
        name, value = getattr(getter.__self__, "__name__", ""), getter(tensor)
        if name not in ("device", "is_cpu", "is_cuda", "is_mps", "grad") or not is_marked(tensor):
            return value
        if name == "grad":  # autograd's engine works below this mode
            return value if value is None else self._mark(value)
        return self.device if name == "device" else name == f"is_{self.device.type}"

    def _to(self, name, args, kwargs):
        tensor, *rest = args
        there, dtype = is_marked(tensor), tensor.dtype
        target = {"cpu": False, "cuda": True}.get(name, there)
        for each in (*rest, kwargs.get("device"), kwargs.get("dtype")):
            if isinstance(each, Tensor):
                target, dtype = is_marked(each), each.dtype
            elif isinstance(each, torch.dtype):
                dtype = each
            elif isinstance(each, str | torch.device):
                target = torch.device(each).type == self.device.type
        result = tensor.to(dtype, copy=target != there or kwargs.get("copy", False))
        if target and not there:
            self._upload(result, waits=not kwargs.get("non_blocking"))
        elif there and not target:
            self._download(tensor)
        elif there:
            self.launches += result is not tensor
        return self._mark(result) if target else result

    def _made(self, result, source, target):
        there = isinstance(source, Tensor) and is_marked(source)
        if there == target:
            return self._mark(result) if target else result
        result = result.clone()
        if there:
            self._download(result)
            return result
        self._upload(result, waits=True)
        return self._mark(result)

    def _mark(self, tensor):
        if tensor.dtype == torch.float64:
            if self.device.type == "mps":
                raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
            self.widest_double = max(self.widest_double, tensor.numel())
        if not is_marked(tensor):
            storage = tensor.untyped_storage()
            storage.simulated = _Allocation(self, storage.nbytes())
            if self.used > self.memory:
                raise torch.OutOfMemoryError(f"{self.used:,} bytes on a device of {self.memory:,}")
        return tensor

    def _upload(self, tensor, waits):
        self.uploads, self.uploaded = self.uploads + 1, self.uploaded + tensor.nbytes
        if waits and self.device.type == "cuda":  # a blocking copy drains the stream
            self._wait()

    def _download(self, tensor):
        self.downloaded += tensor.nbytes
        self._wait()

    def _wait(self):
        frames = ((f.f_code.co_filename, line) for f, line in traceback.walk_stack(None))
        self.waits[next((at for at in frames if "pyro_nig/" in at[0]), None)] += 1


class _Allocation:
    """Lives as long as its storage does."""

    def __init__(self, mode, size):
        self.mode, self.size = mode, size
        mode.used += size
        mode.peak = max(mode.peak, mode.used)

    def __del__(self):
        self.mode.used -= self.size


class _HostGenerator(torch.Generator):
    def __new__(cls, device=None):
        return super().__new__(cls)
