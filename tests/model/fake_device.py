"""A stand-in for a GPU. It computes on the CPU, but keeps the rules of a second device.

Tensors on it cannot meet host tensors or become arrays, and `is_cpu` is false, so the code takes
the paths that it takes on a GPU. It counts the waits for the device and the uploads to it.
"""

from collections import Counter

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("cpu", 1)
# Their result, or its shape, has to reach the host
WAITS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "allclose"}
WAITS |= {"nonzero", "unique", "masked_select", "bincount", "repeat_interleave", "argwhere"}
INDEXING = {"__getitem__", "__setitem__"}
MAY_MIX = INDEXING | {"copy_", "__set__", "_has_compatible_shallow_copy_type"}


def on_device(value):
    return torch.is_tensor(value) and getattr(value.untyped_storage(), "on_device", False)


def moved(result, there=True):
    for tensor in filter(torch.is_tensor, tree_leaves(result)):
        tensor.untyped_storage().on_device = there
    return result


class FakeDevice(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.waits, self.uploads = Counter(), Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("to", "cpu"):
            return self._transfer(function, args, kwargs)
        leaves = tree_leaves((args, kwargs))
        there = any(map(on_device, leaves))
        assert not (there and name in ("numpy", "__array__")), "a device tensor became an array"
        if (target := kwargs.get("device")) is not None:
            if target != DEVICE:
                self.waits[name] += there
                return function(*args, **kwargs)
            kwargs["device"], there = "cpu", True
        if not there:
            return function(*args, **kwargs)
        if name == "new_tensor" or (name in ("as_tensor", "tensor") and not on_device(args[0])):
            self.uploads[name] += 1
            return moved(function(*args, **kwargs).clone())
        strangers = [t for t in leaves if torch.is_tensor(t) and t.ndim and not on_device(t)]
        assert name in MAY_MIX or not strangers, f"{name} mixes the host and the device"
        self.waits[name] += name in WAITS
        if name in INDEXING:
            assert on_device(args[0]), "a host tensor is indexed or filled from the device"
            indices = [i for i in tree_leaves(args[1]) if torch.is_tensor(i) or np.ndim(i)]
            self.uploads[name] += sum(not on_device(index) for index in indices)
            self.waits[name] += any(on_device(i) and i.dtype == torch.bool for i in indices)
        result = function(*args, **kwargs)
        return result if name in ("copy_", "__set__") else moved(result)

    def _attribute(self, function, tensor):
        name, value = function.__self__.__name__, function(tensor)
        if not on_device(tensor):
            return value
        return {"device": DEVICE, "is_cpu": False}.get(
            name, moved(value) if name == "grad" else value
        )

    def _transfer(self, function, args, kwargs):
        targets = [a for a in (*args[1:], *kwargs.values()) if isinstance(a, torch.device | str)]
        others = [a for a in args[1:] if torch.is_tensor(a)]
        here = on_device(args[0])
        if function.__name__ == "cpu" or targets or others:
            there = DEVICE in targets or any(map(on_device, others))
        else:
            there = here
        args = [torch.device("cpu") if isinstance(a, torch.device) else a for a in args]
        result = function(*args, **kwargs | ({"device": "cpu"} if "device" in kwargs else {}))
        if there != here:
            (self.uploads if there else self.waits)["copy"] += 1
            result = result.clone()
        return moved(result, there)
