"""A known law under 40% censoring, and survival curves beside Kaplan-Meier's on two logs with many open rows."""

import numpy as np
import pandas as pd
from measure import real, show
from scipy import stats

import dgst
from dgst.logs.log import customers_of
from dgst.utils.survival import kaplan_meier

rng, law = np.random.default_rng(0), stats.lognorm(0.6, scale=34)
log = dgst.read_log(pd.DataFrame({"arrival": rng.uniform(0, 100, 20_000), "duration": law.rvs(20_000, rng)}), until=100)
show("known law: share censored", log.to_frame()["open"].mean())
for name in ("mixture", "ras"):
    draws = dgst.fit(log, name, progress=False).sample(log, 20)
    for level in (0.5, 0.9):
        show(
            f"{name}: the {level:.0%} quantile over the true one",
            np.quantile(draws, level) / law.ppf(level),
            0.95,
            1.05,
        )

DAYS = np.array([1 / 24, 1, 7, 30, 365])
for path in ("github/vercel_next.js.csv", "stackexchange/travel_Posts.csv.gz"):
    whole = dgst.read_log(real(path))
    train, test = whole.split(0.1)
    model = dgst.fit(train, progress=False)
    print(f"\n{path}: share still open after {DAYS.round(2).tolist()} days")
    for title, log, history in (("training rows", train, None), ("test rows", test, train)):
        rows = customers_of(log)
        times, share = kaplan_meier(rows.observed, rows.is_open)
        seen = np.where(
            rows.limit.max() > DAYS * 86400, share[np.searchsorted(times, DAYS * 86400, "right") - 1], np.nan
        )
        draws = model.sample(log, history=history)
        learned = np.array([np.mean(draws > day * 86400) for day in DAYS])
        print(f"  {title}: Kaplan-Meier {seen.round(3)}, RAS {learned.round(3)}")
