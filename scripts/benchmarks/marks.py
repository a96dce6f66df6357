"""The point process on EasyTPP's Taxi set, repeats on the Atlas cluster, and a covariate with a million values."""

import sys
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
from measure import command, real, show, timed

import dgst

MANY_VALUES = """
import dgst, numpy as np, pandas as pd
rng, count = np.random.default_rng(0), 1_100_000
users = np.append(np.arange(1_000_000), rng.integers(0, 1000, 100_000))
frame = pd.DataFrame(dict(arrival=rng.exponential(size=count).cumsum(), duration=rng.exponential(size=count)))
log = dgst.read_log(frame.assign(user=rng.permutation(users)), categorical=["user"])
dgst.fit(log, overrides=["trainer.max_epochs=1", "system=none"], progress=False).simulate(1000, 2, log)
"""

warnings.simplefilter("ignore")
events = pd.read_csv(real("marked/easytpp_taxi.csv.gz"))
is_test = events.pop("split") == "test"
roles = {"arrival": "time", "group": "sequence", "categorical": ["mark"]}
train, test = dgst.read_log(events[~is_test], **roles), dgst.read_log(events[is_test], **roles)
seconds, model = timed(lambda: dgst.fit(train, progress=False))
scores = dgst.evaluate(model, test)["arrivals"]
show("log-likelihood of a gap", -scores["nll"])
show(f"of a mark (by their frequencies {-scores['frequencies']['mark_nll']:.3f})", -scores["mark_nll"])
show("of both", -scores["nll"] - scores["mark_nll"], least=0.5)
show("training seconds", seconds)

jobs = pd.read_csv(real("bursty/llnl_atlas_2007.csv.gz"), parse_dates=["arrival"])[["arrival", "user", "processors"]]
cuts = np.linspace(0.7 * len(jobs), len(jobs) - 1, 7).astype(int)
model = dgst.fit(
    dgst.read_log(jobs[: cuts[0]], covariates=["user", "processors"], categorical=["user"]), progress=False
)
# Each of six stretches is simulated from the history at its start.
futures = pd.concat(
    model.simulate(jobs["arrival"][end] - jobs["arrival"][first], 3, jobs[:first]) for first, end in pairwise(cuts)
)
true, found = ((users == users.shift()).mean() for users in (jobs["user"][cuts[0] :], futures["user"]))
show(f"jobs from the last job's user (real {true:.3f})", found, true - 0.05, true + 0.05)
show("a million distinct users, one epoch: GB", command(sys.executable, "-c", MANY_VALUES)[1])
