"""Keep columns of text as pandas 3 does, also under pandas 2: stored by Arrow, with NaN for what is missing."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd


@contextmanager
def inferring_text() -> Iterator[None]:
    """Within the block, a new column of strings gets the type ``TEXT`` by itself."""
    if int(pd.__version__.partition(".")[0]) >= 3:
        yield
        return
    with pd.option_context("future.infer_string", True):
        yield


with inferring_text():
    TEXT = pd.Series([""]).dtype
