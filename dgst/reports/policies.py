"""The report of a scheduling policy."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from dgst.control import Costs, Network, Policy
from dgst.queues import Estimate
from dgst.reports.drawing import BASELINE, MODEL, OBSERVED, Picture, drawing, short
from dgst.reports.page import Page, Section

_REACH, _PANELS = 25, 6


def _learning(policy: Policy, rules: dict[str, Costs]) -> Picture:
    picture = Picture(
        "learning", "The cost of each training episode. They are short and start empty, so they run a little low.", True
    )
    best = min(rules, key=lambda name: rules[name].cost)
    with drawing(picture, height=3.2) as axes:
        axes.plot(policy.curve, color=MODEL, alpha=0.2, lw=0.8)
        axes.plot(
            pd.Series(policy.curve).rolling(max(len(policy.curve) // 20, 1), 1).mean(), color=MODEL, label=policy.name
        )
        axes.axhline(rules[best].cost, color=BASELINE, ls="--", label=best)
        axes.set(title="Learning curve", xlabel="update", ylabel="cost per unit of time")
        axes.set_ylim(0, 1.2 * max(np.quantile(policy.curve, 0.97), rules[best].cost))
        axes.legend(loc="lower right")
    return picture


@torch.no_grad()
def _actions(network: Network, policy: Policy) -> Picture:
    """For classes that share a server: the effort each gets, against its own queue and the one that matters next."""
    rivals = {
        j: [int(k) for k in np.flatnonzero(network.server == server) if k != j]
        for j, server in enumerate(network.server)
    }
    shown = [j for j in rivals if rivals[j]][:_PANELS]
    if not shown:
        picture = Picture(
            "policy", "No server has a choice, so the policy is its buffer sizes. A class with no bar admits all."
        )
        with drawing(picture) as axes:
            sizes = np.zeros(len(network)) if policy.sizes is None else policy.sizes.nan_to_num(posinf=0).numpy()
            axes.bar(range(len(sizes)), sizes, 0.5, color=OBSERVED, tick_label=[short(name) for name in network.names])
            axes.set(title="Buffer sizes", xlabel="class", ylabel="jobs")
        return picture
    picture = Picture(
        "policy", "The share of its server's effort that a class gets. Classes not on an axis hold 3 jobs.", True
    )
    columns, lengths = min(len(shown), 3), torch.arange(_REACH + 1.0, dtype=torch.float64, device="cpu")
    with drawing(picture, columns, -(-len(shown) // columns)) as grid:
        for axes in np.ravel(grid)[len(shown) :]:
            axes.set_axis_off()
        for axes, j in zip(np.ravel(grid), shown, strict=False):
            other = next((k for k in network.onward[[j, *rivals[j]]] if k not in (-1, j)), rivals[j][0])
            queues = lengths.new_full((_REACH + 1, _REACH + 1, len(network)), 3)
            queues[..., j], queues[..., other] = lengths, lengths[:, None]
            image = axes.imshow(policy(network, queues)[..., j].numpy(), origin="lower", vmin=0, vmax=1, cmap="Oranges")
            names = [short(network.names[each]) for each in (j, other)]
            axes.set(title=f"Class {names[0]}", xlabel=f"jobs in class {names[0]}", ylabel=f"jobs in class {names[1]}")
            axes.grid(False)
        image.figure.colorbar(image, ax=grid, label="share of effort", shrink=0.8)
    return picture


def policy_page(network: Network, policy: Policy, own: Costs, rules: dict[str, Costs]) -> tuple[Page, dict[str, Any]]:
    name, best = min(rules.items(), key=lambda item: item[1].cost)
    relation = f"{abs(1 - own.cost / max(best.cost, 1e-300)):.0%} {'below' if own.cost < best.cost else 'above'}"
    # Every policy met the same jobs, so the runs are compared in pairs.
    relation = (
        "level with"
        if abs(own.cost - best.cost) <= Estimate(torch.from_numpy(own.runs - best.runs)).margin
        else relation
    )
    verdict = [
        f"The {policy.name} policy costs {own.cost:.4g} ± {own.margin:.2g}, {relation} the best fixed rule, {name}."
    ]
    buffers = None if policy.sizes is None else dict(zip(network.names, policy.sizes.tolist(), strict=True))
    if buffers:
        sizes = ", ".join(f"{size:g} in class {each}" for each, size in buffers.items() if np.isfinite(size))
        verdict.append(f"It admits at most {sizes}, and turns away {own.rejections:.3g} jobs per unit of time.")
    rows = [[title, f"{each.cost:.4g} ± {each.margin:.2g}"] for title, each in ((policy.name, own), *rules.items())]
    text = f"Cost per unit of time, with 95% intervals over {len(own.runs)} runs from empty, on fresh seeds."
    pictures = [_actions(network, policy), *([_learning(policy, rules)] if policy.curve else [])]
    metrics = {
        "network": network.name,
        "policy": policy.name,
        "cost": own.cost,
        "margin": own.margin,
        "buffers": buffers,
    }
    metrics["rules"] = {rule: {"cost": each.cost, "margin": each.margin} for rule, each in rules.items()}
    sections = [Section("Costs", text, ["policy", "cost"], rows), Section("Policy", pictures=pictures)]
    return Page(f"Control of {network.name}", verdict, sections), metrics
