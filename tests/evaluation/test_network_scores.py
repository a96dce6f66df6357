"""The scores of a network's replay."""

import pytest
from emergency import SECOND, read

import dgst
from dgst.datasets import emergency_department


@pytest.mark.slow
def test_a_replay_notices_stays_that_have_the_right_mean_and_the_wrong_spread(department):
    table = emergency_department(6, seed=5)
    usual = dgst.evaluate(department, read(table), draws=4)["replay"]
    came, left = (table.groupby("patient")[name].transform(end) for name, end in (("queued", "min"), ("out", "max")))
    stretch = usual["stay"]["real"] * SECOND / (left - came)
    alike = {name: (came + (table[name] - came) * stretch).dt.round("s") for name in ("queued", "in", "out")}
    found = dgst.evaluate(department, read(table.assign(**alike)), draws=4)["replay"]
    assert usual["spread"]["agrees"] and found["stay"]["agrees"] and not found["spread"]["agrees"]


@pytest.mark.slow
def test_cases_at_a_station_that_opened_later_are_counted_and_left_out(department):
    table = emergency_department(3, seed=5)
    moved = table["patient"][table["step"] == "scan"].to_numpy()[:7]
    log = read(table.assign(step=table["step"].mask(table["patient"].isin(moved) & (table["step"] == "scan"), "MRI")))
    assert dgst.evaluate(department, log, draws=4)["replay"]["left_out"] == 7
    with pytest.warns(UserWarning, match="stations that the model does not know"):
        assert len(department.simulate("6h", paths=2, history=log))
    with pytest.raises(dgst.InputError, match="'MRI', which the model does not know"):
        department.sample(log)
