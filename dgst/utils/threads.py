"""Limit torch's threads. They spin while they wait, so on small tensors a busy core stalls them all."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
_allowed: ContextVar[int | None] = ContextVar("allowed", default=None)


def available_threads() -> int:
    """Return torch's number of threads outside ``few_threads``. Compiled loops use it, as they do not spin."""
    return _allowed.get() or torch.get_num_threads()


def is_chosen_by_user() -> bool:
    """Whether the user set the number of threads. Torch's default is one for each core, or for each pair of them."""
    cores = [os.cpu_count() or 1, *([len(os.sched_getaffinity(0))] if hasattr(os, "sched_getaffinity") else [])]
    is_default = any(available_threads() in (count, count // 2) for count in cores)
    return not is_default or any(os.environ.get(name) for name in _VARIABLES)


@contextmanager
def few_threads(wanted: int = 1) -> Iterator[None]:
    """Give torch at most ``wanted`` threads within the block, unless the user chose a number."""
    before, allowed = torch.get_num_threads(), available_threads()
    if is_chosen_by_user() or before == min(wanted, allowed):
        yield
        return
    token = _allowed.set(allowed)
    torch.set_num_threads(min(wanted, allowed))
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _allowed.reset(token)


def in_order(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield ``function`` of each item, worked out on all cores and only a few ahead of the caller.

    Torch has one thread for each item, so a result does not depend on the number of cores.
    """
    before, workers = torch.get_num_threads(), available_threads()
    has_gradients = torch.is_grad_enabled()

    def work(item: Item) -> Result:
        with torch.set_grad_enabled(has_gradients):
            return function(item)

    pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(1,))
    jobs: deque[Future[Result]] = deque()
    try:
        for item in items:
            jobs.append(pool.submit(work, item))
            if len(jobs) > workers:
                yield jobs.popleft().result()
        while jobs:
            yield jobs.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(before)  # or threads that start later would get the workers' number
