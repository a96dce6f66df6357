"""Spread independent runs over several cores."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

_WORTHWHILE = 50_000


def across(kernel: Callable[..., None], runs: int, size: int, threads: int, *arrays: Any) -> None:
    """Call ``kernel(first, last, *arrays)`` on parts of the runs, each of ``size`` steps. Kernels release the GIL."""
    threads = min(threads, runs) if runs * size >= _WORTHWHILE else 1
    if threads <= 1:
        kernel(0, runs, *arrays)
        return
    first_part, *others = pairwise(np.linspace(0, runs, threads + 1).astype(int).tolist())
    with ThreadPoolExecutor(threads - 1) as pool:
        jobs = [pool.submit(kernel, *part, *arrays) for part in others]
        kernel(*first_part, *arrays)
        for job in jobs:
            job.result()
