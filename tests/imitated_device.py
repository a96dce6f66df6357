"""A device that is not the CPU, without the hardware.

Its tensors hold CPU values, report the device "meta", and refuse to mix with CPU tensors, as a GPU's do.
"""

from contextlib import contextmanager
from unittest import mock

import torch
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
aten = torch.ops.aten
# These make a GPU finish its work first, since the host needs a value or the size of the result.
READS = {aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.is_nonzero, aten.equal, aten._unique2}
OVERRIDES = [
    "+trainer.strategy={_target_:imitated_device.Strategy}",
    "+trainer.inference_mode=false",
]


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        return torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            strides=values.stride(),
            storage_offset=values.storage_offset(),
            dtype=values.dtype,
            device=DEVICE,
        )

    def __init__(self, values):
        self.held = values

    def __repr__(self):
        return f"OnDevice({self.held})"

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return Imitation.active.__torch_dispatch__(operation, types, arguments, options)


class Imitation(TorchDispatchMode):
    """Counts the ``operations`` on the device, and the ``reads`` and ``copies`` that pass between it and the host."""

    active = None

    def __init__(self):
        super().__init__()
        self.operations = self.reads = self.copies = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        options = dict(options or {})
        tensors = [each for each in tree_leaves((arguments, options)) if isinstance(each, torch.Tensor)]
        there = [each for each in tensors if isinstance(each, OnDevice)]
        target = options.get("device")
        if not there and target != DEVICE:
            return operation(*arguments, **options)
        self.operations += 1
        kind = operation.overloadpacket
        is_indexing = kind in (aten.index, aten.index_put, aten.index_put_)
        here = [each for each in tensors if not isinstance(each, OnDevice) and each.dim()]
        if there and here and kind is not aten.copy_ and not (is_indexing and isinstance(arguments[0], OnDevice)):
            raise RuntimeError(f"{operation} mixes the device with the CPU")
        is_leaving = target == torch.device("cpu") or (kind is aten.copy_ and not isinstance(arguments[0], OnDevice))
        has_mask = is_indexing and any(each is not None and each.dtype == torch.bool for each in arguments[1])
        self.reads += kind in READS or is_leaving or has_mask
        self.copies += bool(here) and kind in (aten._to_copy, aten.copy_)
        if target is not None:
            options["device"] = torch.device("cpu")
        wrappers = {id(each.held): each for each in there}
        arguments, options = tree_map(
            lambda each: each.held if isinstance(each, OnDevice) else each, (arguments, options)
        )
        result = operation(*arguments, **options)
        if is_leaving:
            return result

        def wrapped(each):
            if not isinstance(each, torch.Tensor):
                return each
            return wrappers[id(each)] if id(each) in wrappers and operation._schema.is_mutable else OnDevice(each)

        return tree_map(wrapped, result)


class _Functions(TorchFunctionMode):
    """For the few calls that never reach the dispatcher with their values."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        is_there = bool(arguments) and isinstance(arguments[0], OnDevice)
        if function is torch.Tensor.tolist and is_there:
            return arguments[0].cpu().tolist()
        if function is torch.Tensor.new_tensor and is_there:
            return torch.tensor(arguments[1], dtype=arguments[0].dtype).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and options.get("device") == DEVICE and not is_there:
            return function(*arguments, **options | {"device": "cpu"}).to(DEVICE)
        return function(*arguments, **options)


class Strategy(SingleDeviceStrategy):
    def __init__(self):
        super().__init__(DEVICE)

    def setup_environment(self):
        """The CPU's accelerator would refuse this device."""


@contextmanager
def imitated():
    make = torch.Generator
    with (
        mock.patch("dgst.utils.seeds.torch.Generator", lambda device="cpu": make()),
        _Functions(),
        Imitation() as imitation,
    ):
        Imitation.active = imitation
        yield imitation
