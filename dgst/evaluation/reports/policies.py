"""The report of a scheduling policy."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from dgst.control import Costs, Network, Policy
from dgst.evaluation.reports.page import Page, Section
from dgst.evaluation.reports.plotting import BASELINE, MODEL, OBSERVED, Picture, drawing, drawing_grid
from dgst.queues import Estimate

_LONGEST_QUEUE = 25  # jobs, on each axis of a policy's map
_OTHER_QUEUES = 3  # jobs in each class that is on neither axis
_MOST_MAPS, _MAPS_IN_A_ROW = 6, 3
_SMOOTHING_PARTS = 20  # the learning curve is averaged over one such part of its length
_LEAVES = -1  # in `Network.onward`


def _learning(policy: Policy, rule: str, costs: Costs) -> Picture:
    caption = "The cost of each training episode. They are short and start empty, so they run a little low."
    picture = Picture("learning", caption, wide=True)
    window = max(len(policy.curve) // _SMOOTHING_PARTS, 1)
    smoothed = pd.Series(policy.curve).rolling(window, min_periods=1).mean()
    with drawing(picture, height=3.2) as axes:
        axes.plot(policy.curve, color=MODEL, alpha=0.2, lw=0.8)
        axes.plot(smoothed, color=MODEL, label=policy.name)
        axes.axhline(costs.cost, color=BASELINE, ls="--", label=rule)
        axes.set(title="Learning curve", xlabel="update", ylabel="cost per unit of time")
        axes.set_ylim(0, 1.2 * max(np.quantile(policy.curve, 0.97), costs.cost))
        axes.legend(loc="lower right")
    return picture


def _buffers(network: Network, policy: Policy) -> Picture:
    caption = "No server has a choice, so the policy is its buffer sizes. A class with no bar admits all."
    picture = Picture("policy", caption)
    sizes = np.zeros(len(network)) if policy.sizes is None else policy.sizes.nan_to_num(posinf=0).numpy()
    with drawing(picture) as axes:
        axes.bar(
            range(len(sizes)), sizes, 0.5, color=OBSERVED, tick_label=[picture.label(name) for name in network.names]
        )
        axes.set(title="Buffer sizes", xlabel="class", ylabel="jobs")
    return picture


def _rivals(network: Network, own: int) -> list[int]:
    """The other classes at the server of class ``own``."""
    return [int(other) for other in np.flatnonzero(network.server == network.server[own]) if other != own]


def _draw_effort(picture: Picture, axes: Any, network: Network, policy: Policy, own: int) -> Any:
    """The effort that class ``own`` gets, against its queue and the one that matters next. Returns the image."""
    rivals = _rivals(network, own)
    downstream = [each for each in network.onward[[own, *rivals]] if each not in (_LEAVES, own)]
    other = downstream[0] if downstream else rivals[0]
    lengths = torch.arange(_LONGEST_QUEUE + 1, dtype=torch.float64, device="cpu")
    queues = lengths.new_full((len(lengths), len(lengths), len(network)), _OTHER_QUEUES)
    queues[..., own] = lengths
    queues[..., other] = lengths[:, None]
    image = axes.imshow(policy(network, queues)[..., own].numpy(), origin="lower", vmin=0, vmax=1, cmap="Oranges")
    name, other_name = picture.label(network.names[own]), picture.label(network.names[other])
    axes.set(title=f"Class {name}", xlabel=f"jobs in class {name}", ylabel=f"jobs in class {other_name}")
    axes.grid(False)
    return image


@torch.no_grad()
def _actions(network: Network, policy: Policy) -> Picture:
    """A map for each class that shares its server, or else the buffer sizes."""
    shown = [own for own in range(len(network)) if _rivals(network, own)][:_MOST_MAPS]
    if not shown:
        return _buffers(network, policy)
    caption = f"The share of its server's effort that a class gets. Classes not on an axis hold {_OTHER_QUEUES} jobs."
    picture = Picture("policy", caption, wide=True)
    with drawing_grid(picture, len(shown), _MAPS_IN_A_ROW) as grid:
        images = [_draw_effort(picture, axes, network, policy, own) for axes, own in zip(grid, shown, strict=False)]
        grid[0].figure.colorbar(images[-1], ax=grid, label="share of effort", shrink=0.8)
    return picture


def _relation(own: Costs, other: Costs) -> str:
    # Every policy met the same jobs, so the runs are compared in pairs.
    margin = Estimate(torch.from_numpy(own.runs - other.runs)).margin
    if abs(own.cost - other.cost) <= margin:
        return "level with"
    difference = abs(1 - own.cost / max(other.cost, 1e-300))
    return f"{difference:.0%} {'below' if own.cost < other.cost else 'above'}"


def _cost(costs: Costs) -> str:
    return f"{costs.cost:.4g} ± {costs.margin:.2g}"


def policy_page(network: Network, policy: Policy, own: Costs, rules: dict[str, Costs]) -> tuple[Page, dict[str, Any]]:
    """The page and the metrics of a policy whose costs are ``own``, beside those of the fixed ``rules``."""
    best = min(rules, key=lambda name: rules[name].cost)
    relation = _relation(own, rules[best])
    verdict = [f"The {policy.name} policy costs {_cost(own)}, {relation} the best fixed rule, {best}."]
    buffers = None if policy.sizes is None else dict(zip(network.names, policy.sizes.tolist(), strict=True))
    if buffers:
        sizes = ", ".join(f"{size:g} in class {name}" for name, size in buffers.items() if np.isfinite(size))
        verdict.append(f"It admits at most {sizes}, and turns away {own.rejections:.3g} jobs per unit of time.")

    rows = [[name, _cost(costs)] for name, costs in ((policy.name, own), *rules.items())]
    text = f"Cost per unit of time, with 95% intervals over {len(own.runs)} runs from empty, on fresh seeds."
    pictures = [_actions(network, policy)]
    if policy.curve:
        pictures.append(_learning(policy, best, rules[best]))
    sections = [Section("Costs", text, ["policy", "cost"], rows), Section("Policy", pictures=pictures)]
    metrics = {
        "network": network.name,
        "policy": policy.name,
        "cost": own.cost,
        "margin": own.margin,
        "buffers": buffers,
        "rules": {name: {"cost": costs.cost, "margin": costs.margin} for name, costs in rules.items()},
    }
    return Page(f"Control of {network.name}", verdict, sections), metrics
