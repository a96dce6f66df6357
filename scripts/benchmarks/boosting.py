"""The peer for accuracy: LightGBM quantile regression on log durations, with defaults and early stopping."""

import lightgbm
import numpy as np
import pandas as pd

from dgst.logs.customers import Customers, labelled
from dgst.nn.features.calendar import hour_of_week
from dgst.nn.features.features import Features

LEVELS = np.arange(0.025, 1, 0.05)


def inputs(train: Customers, log: Customers, history: Customers | None) -> pd.DataFrame:
    """The covariates, hour and weekday, recent gaps, and the load of the whole system and of each category."""
    joined, rows = log.after(history)
    wall = joined.wall(joined.clock)
    columns = {"hour": wall % 86400 / 3600, "weekday": hour_of_week(wall) // 24}
    for name, kind in joined.kinds.items():
        columns[name] = joined.rows[name].to_numpy() if kind == "numeric" else labelled(joined.rows[name])
    gaps = pd.Series(np.log1p(joined.gap))
    columns |= {f"gaps{span}": gaps.ewm(span=span).mean().to_numpy() for span in (1, 5, 50)}
    features = Features.fit(train, np.ones(len(train), bool), load=True, pairs=False, groups=False)
    seen = features.follow(joined).look(np.arange(len(joined)))
    columns |= {f"load{place}": each for place, each in enumerate(seen.T)}
    return pd.DataFrame(columns).iloc[rows]


def boosted_draws(train: Customers, test: Customers, draws: int = 100) -> np.ndarray:
    """Draws from the quantile function through the 20 predicted quantiles.

    The last tenth of ``train`` chooses the number of trees, and then all rows are fitted, as they are by RAS.
    """
    known, unknown = inputs(train, train, None), inputs(train, test, train)
    usable = train.duration > 0
    known, target = known[usable], np.log(train.duration[usable])
    cut = int(0.9 * len(known))
    fitted = lightgbm.Dataset(known[:cut], target[:cut], params={"verbose": -1})
    held = fitted.create_valid(known[cut:], target[cut:])
    whole = lightgbm.Dataset(known, target, params={"verbose": -1})
    quantiles = []
    for level in LEVELS:
        options = {"objective": "quantile", "alpha": level, "verbose": -1, "seed": 0}
        stopped = lightgbm.train(options, fitted, 2000, [held], callbacks=[lightgbm.early_stopping(30, verbose=False)])
        quantiles.append(lightgbm.train(options, whole, max(stopped.best_iteration, 1)).predict(unknown))
    levels = np.random.default_rng(0).random((len(unknown), draws))
    rows = np.sort(quantiles, axis=0).T
    return np.exp([np.interp(level, LEVELS, row) for level, row in zip(levels, rows, strict=True)])
