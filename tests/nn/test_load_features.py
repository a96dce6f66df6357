import numpy as np

import dgst
from dgst.logs.customers import labelled
from dgst.nn.features.load import Load
from dgst.nn.features.load_loop import PER_SLOT
from dgst.training import Recipe


def test_load_inputs_are_those_of_a_direct_count():
    rng = np.random.default_rng(0)
    arrival = rng.integers(0, 3, 400).cumsum().astype(float)
    departure = np.where(rng.random(400) < 0.05, np.inf, arrival + rng.integers(0, 12, 400))
    # Those who leave together have one value, so that their order does not matter.
    value, kind = np.sin(np.nan_to_num(departure)), rng.integers(1, 4, 400)
    keys = np.stack([np.zeros(400, int), kind], axis=1)
    seen = Load(arrival, departure, value, keys, 2.0, 9.0).look(np.arange(400)).reshape(400, 2, PER_SLOT)
    for row, now in enumerate(arrival):
        for column in range(2):
            earlier = np.flatnonzero(keys[:row, column] == keys[row, column])
            present, gone = earlier[departure[earlier] >= now], earlier[departure[earlier] < now]
            present = present[now - arrival[present] <= 9]
            gone = gone[np.argsort(departure[gone], kind="stable")]
            age = np.log1p((now - arrival[present]).mean() / 2) if len(present) else np.nan
            expected = [np.log1p(len(present)), age, value[gone[-1]] if len(gone) else np.nan]
            np.testing.assert_allclose(seen[row, column, [0, 1, 4]], expected, atol=1e-6)
            if 0 < len(gone) < 60:
                np.testing.assert_allclose(seen[row, column, 7], value[gone].mean(), atol=1e-6)


def test_a_stretch_of_a_log_of_many_users_has_their_keys_and_codes_and_never_spells_out_the_others(monkeypatch):
    rng = np.random.default_rng(0)
    table = {"arrival": np.arange(6000.0), "duration": rng.exponential(size=6000), "user": rng.integers(900, size=6000)}
    recipe = Recipe(dgst.read_log(table, categorical=["user"]))
    features, rows = recipe.features, recipe.log.rows

    def inputs(rows):
        return np.column_stack(list(features.key_names(rows))), features.covariates.codes(rows)

    def noting(column):
        labels = labelled(column)
        spelled.append(len(labels.categories))
        return labels

    whole, spelled = inputs(rows), []
    for module in ("keys", "covariates"):
        monkeypatch.setattr(f"dgst.nn.features.{module}.labelled", noting)
    for own, all_rows in zip(inputs(rows[100:150]), whole, strict=True):
        assert own.shape[1] and np.array_equal(own, all_rows[100:150])
    assert 0 < max(spelled) <= 50
