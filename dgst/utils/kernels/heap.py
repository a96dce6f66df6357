"""A binary min-heap in two arrays. Equal keys leave in the order of their items. The caller keeps the size."""

import numpy as np

from dgst.utils.kernels import kernel


@kernel
def push(keys: np.ndarray, items: np.ndarray, size: int, key: float, item: int) -> None:
    at = size
    while at > 0:
        parent = (at - 1) >> 1
        if keys[parent] < key or (keys[parent] == key and items[parent] < item):
            break
        keys[at], items[at] = keys[parent], items[parent]
        at = parent
    keys[at], items[at] = key, item


@kernel
def replace_top(keys: np.ndarray, items: np.ndarray, size: int, key: float, item: int) -> None:
    at, child = 0, 1
    while child < size:
        right = child + 1
        if right < size:
            child += (keys[right] < keys[child]) | ((keys[right] == keys[child]) & (items[right] < items[child]))
        if key < keys[child] or (key == keys[child] and item < items[child]):
            break
        keys[at], items[at] = keys[child], items[child]
        at, child = child, 2 * child + 1
    keys[at], items[at] = key, item


@kernel
def pop(keys: np.ndarray, items: np.ndarray, size: int) -> None:
    replace_top(keys, items, size - 1, keys[size - 1], items[size - 1])
