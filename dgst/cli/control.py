"""``dgst control``, which trains or evaluates a scheduling policy."""

import os
from typing import Any

from dgst import control
from dgst.cli.console import say, say_table
from dgst.cli.output import output_folder
from dgst.control.policies import NAMES, RULES
from dgst.errors import InputError, whole_number
from dgst.evaluation.reports.policies import policy_page
from dgst.utils.files import write_json
from dgst.utils.progress import progress_bar


def run(paths: list[str], config: dict[str, Any]) -> None:
    folder = output_folder(config, "control")
    seed = config["seed"]
    name = str(config["policy"])
    if len(paths) > 1:
        raise InputError("`dgst control` takes at most one path, the network's. Give a saved policy as policy=PATH.")
    for key, value in config["evaluation"].items():
        whole_number(f"evaluation.{key}", value, 2)
    network = control.network(paths[0] if paths else config["network"])
    if name not in NAMES and os.path.exists(name):
        policy = control.load(name)
    else:
        policy = control.policy(name, network, hidden=config["hidden"], seed=seed)
        if name not in RULES or network.limited.any():
            training = dict(config["training"])
            if training["estimator"] == "pathwise" or (training["estimator"] is None and network.limited.any()):
                training["estimator"] = control.Estimator(**config["pathwise"])
            policy = control.train(network, policy, seed, **training)
        policy.save(folder / "policy")
    # The rules get the policy's buffers, so that only the order of service differs.
    rules = {rule: control.policy(rule, buffers=policy.sizes) for rule in RULES}
    with progress_bar("evaluating", len(rules) + 1) as update:
        costs = []
        for candidate in (policy, *rules.values()):
            costs.append(control.evaluate(network, candidate, seed=seed, **config["evaluation"]))
            update(advance=1)
    page, metrics = policy_page(network, policy, costs[0], dict(zip(rules, costs[1:], strict=True)))
    write_json(folder / "metrics.json", metrics)
    path = page.write(folder)
    say(*page.verdict, "")
    say_table(page.sections[0].table)
    say("", f"Report: {path.resolve()}")
