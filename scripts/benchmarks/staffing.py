"""Train on three weeks of the bank's calls, staff the fourth, and replay its real calls through each schedule."""

import numpy as np
from measure import real, show, timed

import dgst
from dgst.planning.schedules import Demand

train, whole = dgst.read_log(real("callcentre"), until="1999-02-22"), dgst.read_log(real("callcentre"))
model = dgst.fit(train, progress=False)
edges = train.until + 1800.0 * np.arange(7 * 48 + 1)


def calls(weeks_back: list[int]) -> Demand:
    """Each of these weeks as one path over the periods of the fourth."""
    arrivals = np.array([whole.arrival + 7 * 86400 * weeks for weeks in weeks_back])
    services, lengths = np.tile(whole.duration, (len(arrivals), 1)), np.full(len(arrivals), len(whole))
    return Demand(arrivals, services, None, lengths, edges, 20.0)


def replay(title: str, servers: np.ndarray, judged: bool = False) -> float:
    week = calls([0])
    level = week.met(servers).sum() / week.expected.sum()
    show(f"{title}: {servers.sum() / 2:.1f} agent-hours; service level", level, *(0.77, 0.83) if judged else ())
    return abs(level - 0.8)


miss = replay("Erlang C on the three weeks' averages", calls([1, 2, 3]).erlang(0.8))
for scope in ("period", "day"):
    seconds, plan = timed(lambda: dgst.staff(model, train, scope=scope))  # noqa: B023
    if scope == "period":
        miss = min(miss, replay("Erlang C on the model's forecast", plan.schedule["erlang_c_servers"].to_numpy()))
    own = replay(
        f"scope={scope}, which expects {plan.metrics['service_level']:.3f}", plan.schedule["servers"].to_numpy(), True
    )
    show("    distance from the target, beside the nearer Erlang C's", own, most=miss)
    show("    seconds", seconds, most=60)
