"""``dgst.load``, which opens anything that dgst has saved."""

import os
from pathlib import Path
from typing import Any

from dgst.model.saving import places


def load(path: str | os.PathLike[str]) -> Any:
    """Open a model or a policy from its folder or the run folder above it, or a pretrained model by its name."""
    if any(os.path.isfile(place / "policy.json") for place in places(Path(path).expanduser(), "policy")):
        from dgst.control import load as load_policy

        return load_policy(path)
    from dgst.opening import load_model

    return load_model(path)
