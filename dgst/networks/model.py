"""``NetworkModel``, for programs that ask whether a model is one."""

from dgst.api import Model


class _OfNetwork(type):
    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, Model) and instance.system.kind == "network"


class NetworkModel(Model, metaclass=_OfNetwork):
    """Any ``dgst.Model`` of a network counts as an instance of this class."""
