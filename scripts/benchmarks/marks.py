"""The point process on EasyTPP's Taxi set, and the memory that a covariate with a million values takes."""

import sys
import warnings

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
show("a million distinct users, one epoch: GB", command(sys.executable, "-c", MANY_VALUES)[1])
