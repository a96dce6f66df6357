import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from conftest import QUICK

import dgst

WORDS = ["compare", "data=h-pt", "data.size=400", "seeds=2", "out=table", *QUICK]


@pytest.mark.slow
def test_compare_shares_one_point_process_and_resumes(cli):
    out, _ = cli(*WORDS, "models=ate,ns-l")
    table, each = pd.read_csv("table/metrics.csv", index_col="model"), pd.read_csv("table/seeds.csv")
    assert list(table.index) == ["ate", "ns-l", "resample"] and "±" in out and Path("table/qq.png").is_file()
    assert table.loc["ate", "ks_sd"] == pytest.approx(each.query("model == 'ate'")["ks"].std())

    shutil.rmtree("table/models/ns-l-1")
    _, err = cli(*WORDS, "models=ate,ns-l")
    assert [line.split()[0] for line in err.splitlines()] == ["ns-l-1"]
    pd.testing.assert_frame_equal(pd.read_csv("table/metrics.csv", index_col="model"), table)
    first, second = (dgst.load(f"table/models/{name}") for name in ("ate-0", "ns-l-1"))
    torch.testing.assert_close(
        first.networks["arrivals"].state_dict(), second.networks["arrivals"].state_dict(), rtol=0, atol=0
    )
    assert second._fitted.settings.model.width == 16

    assert "other settings" in cli(*WORDS, "models=ate", "model.dropout=0", status=2)[1]
    assert "another log" in cli(*WORDS, "models=nte-e", "data.seed=1", status=2)[1]
    assert "no model named 'gan'" in cli(*WORDS, "models=gan", status=2)[1]


@pytest.mark.slow
def test_a_launcher_s_processes_do_not_write_over_each_other(cli, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert "Start it alone" in cli(*WORDS, status=2)[1] and not Path("table").exists()


@pytest.mark.slow
def test_the_paper_s_models_have_only_its_inputs(cli):
    cli(*WORDS, "seeds=1", "experiment=paper", "models=ras,ate,ns-g,nte-g")
    seen = {
        name: list(dgst.load(f"table/models/{name}-0").networks["service"][0].context.columns)
        for name in ("ras", "ate", "ns-g", "nte-g")
    }
    assert seen == {"ras": ["state"], "ate": [], "ns-g": ["state"], "nte-g": []}
