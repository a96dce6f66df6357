import numpy as np
import pandas as pd
import pytest
from conftest import read_shop, shop

import dgst
from dgst.logs.clock import spread, tick_of


def test_rows_are_in_arrival_order_and_ties_keep_theirs():
    frame = pd.DataFrame({"arrival": [5, 1, 5, 3], "departure": [5, 4, None, 9], "tag": list("abcd")})
    found = dgst.read_log(frame, categorical=["tag"]).to_frame()
    assert list(found.columns) == ["arrival", "duration", "open", "tag"]
    assert found["tag"].tolist() == list("bdac")
    np.testing.assert_array_equal(found["duration"], [3, 6, 0, np.nan])
    assert found["open"].tolist() == [False, False, False, True]


def test_a_training_row_still_present_at_the_split_is_open():
    train, test = dgst.read_log(pd.DataFrame({"arrival": [0, 1, 2, 3], "duration": [1, 2, 5, 1]})).split(0.25)
    np.testing.assert_array_equal(train.to_frame()["duration"], [1, 2, np.nan])
    assert train._customers.limit[2] == 1
    assert test.to_frame()["duration"].tolist() == [1]
    joined, rows = test._customers.after(train._customers)
    assert joined.duration.tolist() == [1, 2, 5, 1] and rows.tolist() == [3]


def test_a_split_keeps_ties_together():
    train, test = dgst.read_log(pd.DataFrame({"arrival": [0, 1, 2, 2, 2], "duration": 1.0})).split(0.2)
    assert (len(train), len(test)) == (2, 3)


@pytest.mark.parametrize("fraction", [0, 1, -0.1, "half"])
def test_a_split_needs_a_fraction(halves, fraction):
    with pytest.raises(dgst.InputError, match="between 0 and 1"):
        halves[0].split(fraction)


def test_a_history_that_holds_the_log_does_not_count_it_twice():
    log = read_shop(shop(100))
    assert len(log.split(0.3)[1]._customers.after(log._customers)[0]) == 100


@pytest.mark.parametrize("suffix", ["frame", "csv", "parquet"])
def test_a_frame_reads_back_as_the_same_log(tmp_path, suffix):
    frame = shop(50).assign(site=list("ab") * 25, queued=2.0)
    frame.loc[7, "closed"] = pd.NaT
    source = first = read_shop(frame, group="site", wait="queued", unit="s").to_frame()
    if suffix != "frame":
        getattr(first, f"to_{suffix}")(source := tmp_path / f"log.{suffix}", index=False)
    pd.testing.assert_frame_equal(dgst.read_log(source).to_frame(), first)


@pytest.mark.parametrize("tick", [0.001, 1.0, 60.0, 86400.0])
def test_the_tick_is_found(tick):
    values = np.random.default_rng(0).integers(0, 500, 1000) * tick
    assert tick_of(values, seconds=True) == tick


def test_spreading_stays_within_the_tick_and_above_zero():
    values = spread(np.repeat([0.0, 60.0], 500), 60.0, np.random.default_rng(0).random(1000))
    assert values[:500].min() > 0 and values[:500].max() <= 30 and values[500:].min() >= 30 and values.max() <= 90
