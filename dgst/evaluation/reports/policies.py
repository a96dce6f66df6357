"""The report of a scheduling policy."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from dgst.control import ControlledNetwork, Costs, Policy
from dgst.evaluation.reports.page import Page, Section
from dgst.evaluation.reports.plotting import BASELINE, MODEL, OBSERVED, Picture, drawing, drawing_grid
from dgst.queues import Estimate

_LONGEST_QUEUE = 25  # jobs, on each axis of a policy's map
_OTHER_QUEUES = 3  # jobs in each class that is on neither axis
_MOST_MAPS, _MAPS_IN_A_ROW = 6, 3
_SMOOTHING_PARTS = 20  # the learning curve is averaged over one such part of its length
_LEAVES = -1  # in `ControlledNetwork.onward`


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


def _buffers(network: ControlledNetwork, policy: Policy) -> Picture:
    caption = "No server has a choice, so the policy is its buffer sizes. A class with no bar admits all."
    picture = Picture("policy", caption)
    sizes = np.zeros(len(network)) if policy.sizes is None else policy.sizes.nan_to_num(posinf=0).numpy()
    with drawing(picture) as axes:
        axes.bar(
            range(len(sizes)), sizes, 0.5, color=OBSERVED, tick_label=[picture.label(name) for name in network.names]
        )
        axes.set(title="Buffer sizes", xlabel="class", ylabel="jobs")
    return picture


def _rivals(network: ControlledNetwork, job_class: int) -> list[int]:
    """Return the other classes at the server of class ``own``."""
    return [int(other) for other in np.flatnonzero(network.server == network.server[job_class]) if other != job_class]


def _draw_effort(picture: Picture, axes: Any, network: ControlledNetwork, policy: Policy, job_class: int) -> Any:
    """Draw and return the image of the effort that a class gets, by its queue and the one that matters next."""
    rivals = _rivals(network, job_class)
    downstream = [onward for onward in network.onward[[job_class, *rivals]] if onward not in (_LEAVES, job_class)]
    other = downstream[0] if downstream else rivals[0]
    lengths = torch.arange(_LONGEST_QUEUE + 1, dtype=torch.float64, device="cpu")
    queues = lengths.new_full((len(lengths), len(lengths), len(network)), _OTHER_QUEUES)
    queues[..., job_class] = lengths
    queues[..., other] = lengths[:, None]
    image = axes.imshow(policy(network, queues)[..., job_class].numpy(), origin="lower", vmin=0, vmax=1, cmap="Oranges")
    name, other_name = picture.label(network.names[job_class]), picture.label(network.names[other])
    axes.set(title=f"Class {name}", xlabel=f"jobs in class {name}", ylabel=f"jobs in class {other_name}")
    axes.grid(False)
    return image


@torch.no_grad()
def _actions(network: ControlledNetwork, policy: Policy) -> Picture:
    """Draw a map for each class that shares its server, or else the buffer sizes."""
    shown = [job for job in range(len(network)) if _rivals(network, job)][:_MOST_MAPS]
    if not shown:
        return _buffers(network, policy)
    caption = f"The share of its server's effort that a class gets. Classes not on an axis hold {_OTHER_QUEUES} jobs."
    picture = Picture("policy", caption, wide=True)
    with drawing_grid(picture, len(shown), _MAPS_IN_A_ROW) as grid:
        images = [_draw_effort(picture, axes, network, policy, job) for axes, job in zip(grid, shown, strict=False)]
        grid[0].figure.colorbar(images[-1], ax=grid, label="share of effort", shrink=0.8)
    return picture


def _relation(learned: Costs, rule: Costs) -> str:
    # Every policy met the same jobs, so the runs are compared in pairs.
    margin = Estimate(torch.from_numpy(learned.runs - rule.runs)).margin
    if abs(learned.cost - rule.cost) <= margin:
        return "level with"
    difference = abs(1 - learned.cost / max(rule.cost, 1e-300))
    return f"{difference:.0%} {'below' if learned.cost < rule.cost else 'above'}"


def _cost(costs: Costs) -> str:
    return f"{costs.cost:.4g} ± {costs.margin:.2g}"


def policy_page(
    network: ControlledNetwork, policy: Policy, learned: Costs, rules: dict[str, Costs]
) -> tuple[Page, dict[str, Any]]:
    """Return the page and the metrics of a policy with these ``learned`` costs, beside those of the fixed ``rules``."""
    best = min(rules, key=lambda name: rules[name].cost)
    relation = _relation(learned, rules[best])
    verdict = [f"The {policy.name} policy costs {_cost(learned)}, {relation} the best fixed rule, {best}."]
    buffers = None if policy.sizes is None else dict(zip(network.names, policy.sizes.tolist(), strict=True))
    if buffers:
        sizes = ", ".join(f"{size:g} in class {name}" for name, size in buffers.items() if np.isfinite(size))
        verdict.append(f"It admits at most {sizes}, and turns away {learned.rejections:.3g} jobs per unit of time.")

    rows = [[name, _cost(costs)] for name, costs in ((policy.name, learned), *rules.items())]
    text = f"Cost per unit of time, with 95% intervals over {len(learned.runs)} runs from empty, on fresh seeds."
    pictures = [_actions(network, policy)]
    if policy.curve:
        pictures.append(_learning(policy, best, rules[best]))
    sections = [Section("Costs", text, ["policy", "cost"], rows), Section("Policy", pictures=pictures)]
    metrics = {
        "network": network.name,
        "policy": policy.name,
        "cost": learned.cost,
        "margin": learned.margin,
        "buffers": buffers,
        "rules": {name: {"cost": costs.cost, "margin": costs.margin} for name, costs in rules.items()},
    }
    return Page(f"Control of {network.name}", verdict, sections), metrics
