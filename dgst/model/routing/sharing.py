"""Finding the stations that share their servers."""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dgst.logs.customers import SERVER, STATION, Customers
from dgst.model.system.capacity import placebo_shift, slack_of

_FEWEST, _LEAST_SHARE = 5, 0.02  # moves between two stations, and their share of the smaller one's visits
_AT_BOTH = 0.1  # a name that is at two stations at once more often than this is that of two servers
_HANDED_OVER, _BEYOND_CHANCE = 0.05, 5.0  # of a station's waits end just as a visit elsewhere does; times chance


def shared_stations(log: Customers) -> list[list[int]]:
    """Return the stations of each pool, numbered as the log's categories."""
    done = log.take(np.flatnonzero(~log.is_open & ~log.is_lost))
    station = done.rows[STATION].cat.codes.to_numpy()
    count = len(log.rows[STATION].cat.categories)
    is_named = SERVER in done.rows and done.rows[SERVER].notna().any()
    links = _by_names(done, station) if is_named else _by_handovers(done, station)
    ends = np.array(links, int).reshape(-1, 2).T
    pool = connected_components(coo_array((np.ones(len(links)), tuple(ends)), (count, count)), directed=False)[1]
    return [np.flatnonzero(pool == number).tolist() for number in range(pool.max() + 1)]


def _by_names(log: Customers, station: np.ndarray) -> list[tuple[int, int]]:
    """Return the pairs of stations between which a named server goes to and fro."""
    server = log.rows[SERVER].cat.codes.to_numpy()
    order = np.lexsort((log.start, server))
    first, then = order[:-1], order[1:]
    is_move = (server[first] == server[then]) & (server[first] >= 0) & (station[first] != station[then])
    first, then = first[is_move], then[is_move]
    overlaps = pd.Series(log.start[then] < log.departure[first] - slack_of(log))
    moves = overlaps.groupby(list(np.sort([station[first], station[then]], 0))).agg(["size", "mean"])
    visits = np.bincount(station)
    return [
        pair
        for pair, size, at_both in moves.itertuples()
        if size >= max(_FEWEST, _LEAST_SHARE * visits[list(pair)].min()) and at_both < _AT_BOTH
    ]


def _by_handovers(log: Customers, station: np.ndarray) -> list[tuple[int, int]]:
    """Return the pairs of stations where waits at one end just as a visit to the other does, and no other visit."""
    slack = slack_of(log)
    order = np.argsort(log.departure)
    waited = np.flatnonzero(log.start - log.arrival > slack)

    def handovers(starts: np.ndarray) -> pd.Series:
        first, end = (np.searchsorted(log.departure[order], starts + side * slack) for side in (-1, 1))
        is_single = end - first == 1
        pairs = [station[waited[is_single]], station[order[first[is_single]]]]
        return pd.Series(1, range(is_single.sum())).groupby(pairs).size()

    observed, by_chance = (handovers(log.start[waited] + shift) for shift in (0, placebo_shift(log)))
    waits = np.bincount(station[waited], minlength=1)
    return [
        pair
        for pair, count in observed.items()
        if pair[0] != pair[1]
        and count >= max(_HANDED_OVER * waits[pair[0]], _BEYOND_CHANCE * (by_chance.get(pair, 0) + 2))
    ]
