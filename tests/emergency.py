"""The invented emergency department's log, as the tests of networks read it."""

import pandas as pd

import dgst
from dgst.datasets import emergency_department
from dgst.model.routing.routing import learn_routing

ROLES = {"case": "patient", "station": "step", "arrival": "queued", "start": "in", "departure": "out"}
SMALL = ["model.width=16", "model.ensemble=2", "arrivals.hidden=8", "model.adversarial_steps=10"]
SECOND = pd.Timedelta("1s")


def read(table, **options):
    return dgst.read_log(table, **ROLES | {"categorical": ["urgency"]} | options)


def stays(visits):
    ends = visits["arrival"] + (visits["wait"] + visits["duration"]) * SECOND
    cases = visits.assign(end=ends).groupby([name for name in ("path", "case") if name in visits], observed=True)
    return (cases["end"].max() - cases["arrival"].min()) / SECOND


def routing_of(log):
    return learn_routing(log._customers, "auto", 0)


def cut_short():
    """An export taken while a scan was under way."""
    table = emergency_department(4, seed=3)
    now = table.query("step == 'scan'")["in"].iloc[-10] + SECOND
    table = table[table["queued"] <= now]
    return table.assign(**{name: table[name].where(table[name] <= now) for name in ("in", "out")})
