"""Log-CRPS and coverage beside LightGBM, with one set of defaults."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from boosting import COLUMNS, boosted_draws
from measure import real, show, taxi

import dgst
from dgst.logs.log import customers_of
from dgst.scores.durations import Tally

CASES = {
    "taxi": lambda: (dgst.read_log(taxi(1)), dgst.read_log(taxi(2))),
    "call centre": lambda: dgst.read_log(real("callcentre")).split(0.1),
    "cluster": lambda: dgst.read_log(real("cluster"), duration="response_time").split(0.1),
}


def cpu(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


ratios: dict[str, list[float]] = {"usual": [], "all": []}
for case, read in CASES.items():
    train, test = read()
    peers, peer_seconds = {}, {}
    for column in COLUMNS:
        peer_seconds[column], draws = cpu(partial(boosted_draws, customers_of(train), customers_of(test), column))
        tally = Tally(customers_of(test), 100, False, 0)
        tally.add(np.arange(len(test)), draws)
        peers[column] = tally.scores()["log_crps"]
        show(f"{case}: LightGBM, {column} ({peer_seconds[column]:.0f} CPU s)", peers[column])
    rivals = {"usual": min(peers["plain"], peers["load"]), "all": min(peers.values())}
    for name, most in (("mixture", None), ("ras", 1.03), ("auto", 1.0)):
        seconds, model = cpu(partial(dgst.fit, train, name, progress=False))
        scores = dgst.evaluate(model, test, train)
        show(
            f"{case}: {name} ({seconds:.0f} CPU s; resampling {scores['resample']['log_crps']:.3f})", scores["log_crps"]
        )
        show("    90% coverage", scores["coverage_90"], 0.87, 0.93)
        for rival, score in rivals.items():
            show(f"    over the best LightGBM of {rival} columns", scores["log_crps"] / score, most=most)
            ratios[rival] += [scores["log_crps"] / score] * (name == "auto")
        if (case, name) == ("taxi", "mixture"):
            show("    CPU time over that of the fastest LightGBM", seconds / min(peer_seconds.values()), most=1)
for rival, values in ratios.items():
    show(f"auto over the best LightGBM of {rival} columns, geometric mean", np.exp(np.log(values).mean()), most=0.97)
