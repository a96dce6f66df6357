"""Independent streams of random numbers from one seed."""

import zlib

import numpy as np
import torch


def seeded(seed: int, *names: str | int, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator for the stream that ``names`` pick out of ``seed``."""
    keys = [zlib.crc32(name.encode(errors="replace")) if isinstance(name, str) else name for name in names]
    return torch.Generator(device).manual_seed(int(np.random.SeedSequence([seed, *keys]).generate_state(1)[0]))
