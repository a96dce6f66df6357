"""Derive independent streams of random numbers from one seed."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def stream_seed(seed: int, *names: str | int) -> int:
    """Return the seed of the stream that ``names`` pick out of ``seed``."""
    keys = [zlib.crc32(name.encode(errors="replace")) if isinstance(name, str) else name for name in names]
    return int(np.random.SeedSequence([seed, *keys]).generate_state(1)[0])


def seeded(seed: int, *names: str | int, device: torch.device | str = "cpu") -> torch.Generator:
    """Return a torch generator for the stream that ``names`` pick out of ``seed``."""
    return torch.Generator(device).manual_seed(stream_seed(seed, *names))


@contextmanager
def keeping_random_state(device: torch.device) -> Iterator[None]:
    """Put back the caller's random state, on the CPU and on ``device``."""
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        yield


def seed_device(seed: int, device: torch.device) -> None:
    """Seed the CPU and ``device``. Unlike ``torch.manual_seed``, this leaves every other device alone."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)


@contextmanager
def seeded_globally(seed: int) -> Iterator[None]:
    """Seed torch within a block, for what takes no generator, such as first weights. The old state is put back."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield
