"""``NetworkWorkload``, for programs that ask whether a workload is one."""

from dgst.simulation.workload import Workload


class _OfNetwork(type):
    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, Workload) and instance.work.ndim == 3


class NetworkWorkload(Workload, metaclass=_OfNetwork):
    """Any ``dgst.Workload`` of a network counts as an instance of this class."""
