import errno
import json
import os
import re
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from conftest import QUICK, shop

import dgst
from dgst.cli import VERBS
from dgst.evaluation.reports.plotting import Picture


@pytest.mark.full_pictures
def test_train_then_evaluate(cli):
    shop().to_csv("january.csv", index=False)
    shop(300, seed=1).to_parquet("february.parquet")
    out, err = cli("train", "january.csv", "out=run", "data.covariates=[kind,size]", *QUICK)
    assert "resampling past ones (log-CRPS" in out and str(Path("run/report.html").resolve()) in out
    assert [line.split()[0] for line in err.splitlines()] == ["dgst:", "arrivals", "distribution", "adversarial"]
    assert {"model", "metrics.json", "report.html", "config.yaml", "checkpoints"} <= {
        p.name for p in Path("run").iterdir()
    }
    assert json.loads(Path("run/metrics.json").read_text())["rows"] == 120

    cli("evaluate", "run", "february.parquet", "out=feb")
    expected = dgst.evaluate(dgst.load("run"), dgst.read_log("february.parquet", covariates=["kind", "size"]))
    assert json.loads(Path("feb/metrics.json").read_text()) == expected
    assert {"histogram", "qq", "tail", "calibration", "arrivals", "in_system", "training"} <= {
        picture.stem for picture in Path("feb").glob("*.png")
    }
    before = Path("run/metrics.json").read_text()
    assert "overwrite=true" in cli("evaluate", "run", "february.parquet", "out=run", status=2)[1]
    assert Path("run/metrics.json").read_text() == before
    cli("evaluate", "run", "february.parquet", "out=feb", "overwrite=true", "history=january.csv")


@pytest.mark.slow
def test_a_bare_train_in_a_process_of_its_own(tmp_path):
    command = [sys.executable, "-m", "dgst", "train", *QUICK]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(done.stderr.splitlines()) == 4, done.stderr
    (run,) = (tmp_path / "runs").iterdir()
    assert [each.name for each in tmp_path.iterdir()] == ["runs"] and (run / "report.html").is_file()


@pytest.mark.slow
def test_text_from_the_log_stays_text(cli):
    nasty = ["<script>alert(1)</script>", r"$\frac{$", "日本語"]
    frame = shop(400).assign(**{"<img src=x onerror=a>": [nasty[n % 3] for n in range(400)]})
    frame.to_csv("<b>.csv", index=False)
    _, err = cli("train", "<b>.csv", "out=run", "model=nte-l", "data.categorical=<img src=x onerror=a>", *QUICK)
    tags, text = [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = (
        lambda tag, attributes: tags.append((tag, dict(attributes))),
        text.append,
    )
    parser.feed(Path("run/report.html").read_text())
    assert not {"script", "b", "link"} & {tag for tag, _ in tags}
    assert all(attributes["src"].startswith("data:image/png") for tag, attributes in tags if tag == "img")
    assert "<img src=x onerror=a>" in "".join(text) and Path("run/categories.png").is_file() and "Warning" not in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["train", "empty.csv"], "is empty"),
        (["train", "header.csv"], "is empty"),
        (["train", "few.csv"], "Too few rows"),
        (["train", "log.csv", "data.arrival=opend"], "Did you mean 'opened'"),
        (["train", "log.csv", "arrivals.learning_rate=1e30"], "not finite"),
        (["train", "log.csv", "model=nope"], "Choose from"),
        (["train", "log.csv", "epochs=3"], "no such key"),
        (["train", "log.csv", "seed=[1"], "refused"),
        (["train", "log.csv", "--epochs"], "key=value"),
        (["train", "log.csv", "data=h-ps"], "not both"),
        (["train", "nowhere.csv"], "No file found"),
        (["evaluate"], "needs a model"),
        (["evaluate", "log.csv"], "No saved model"),
        (["inspect"], "No log"),
        (["fly"], "no command"),
    ],
)
def test_a_mistake_exits_2_and_leaves_no_model(cli, words, message):
    Path("empty.csv").touch()
    for name, count in {"header": 0, "few": 20, "log": 200}.items():
        shop(200)[:count].to_csv(f"{name}.csv", index=False)
    out, err = cli(*words, "out=run", status=2)
    assert message in err and "Traceback" not in err and "Error executing" not in err and not out
    assert not list(Path().glob("run/*model*"))


def test_the_folder_of_a_run_that_failed_is_not_read_as_a_log(cli):
    shop(200).to_csv("log.csv", index=False)
    cli("train", "log.csv", "arrivals.learning_rate=1e30", "out=run", status=2)
    assert "No saved model at run" in cli("forecast", "run", "log.csv", status=2)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Created Date", "a[1]", "a, b", "a=b", "${oc.env:HOME}", "größe 日", "it's", "a\\${b}\\"]
)
def test_any_name_works_on_the_command_line(cli, name):
    shop(30).rename(columns={"opened": name, "kind": f"k {name}"}).to_csv(f"{name}.csv", index=False)
    listed = json.dumps([f"k {name}", "size"], ensure_ascii=False)
    out, _ = cli("inspect", f"{name}.csv", f"data.arrival={name}", f"data.covariates={listed}")
    assert f"arrival = {name!r}" in out and f"k {name} (categorical), size (numeric)" in out


@pytest.mark.slow
def test_hydra_s_flags_work(cli):
    assert "max_epochs: 7" in cli("train", "--cfg", "job", "trainer.max_epochs=7")[0]
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/thin.yaml").write_text("defaults: [ras, _self_]\nwidth: 5\n")
    assert "width: 5" in cli("train", "--config-dir", "mine", "model=thin", "--cfg", "job")[0]
    cli("train", "--multirun", "data=h-pt", "data.size=300", "model=nte-e,nte-l", "out=my sweep", *QUICK)
    assert [dgst.load(f"my sweep/{job}").name for job in (0, 1)] == ["nte-e", "nte-l"]


@pytest.mark.slow
@pytest.mark.parametrize(("words", "heavy"), [(["--help"], "numpy"), (["inspect", "log.csv"], "torch")])
def test_light_commands_stay_light(tmp_path, words, heavy):
    shop(30).to_csv(tmp_path / "log.csv")
    script = f"import sys; from dgst.cli import main; sys.exit(main({words}) or {heavy!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True).returncode == 0


def test_inspect_warns_of_a_covariate_that_gives_away_the_duration(cli):
    frame = shop(300)
    frame["bill"] = (frame["closed"] - frame["opened"]).dt.total_seconds() / 10
    frame.loc[4, "closed"] = pd.Timestamp("2024-01-01")
    frame.to_csv("log.csv", index=False)
    out, _ = cli("inspect", "log.csv")
    assert "data.covariates=size data.categorical=kind" in out and "'bill' may give away" in out
    assert "1 × negative duration: line 6" in out
    assert "The covariate 'bill' may give away" in cli("inspect", "log.csv", "data.covariates=bill")[0]
    assert [each.name for each in Path().iterdir()] == ["log.csv"]


@pytest.mark.slow
def test_the_demo_s_flights(cli):
    out, _ = cli("inspect", "data=flights")
    assert "28,796 customers" in out and "origin (categorical), dest (categorical), carrier (categorical)" in out


@pytest.mark.slow
@pytest.mark.parametrize("verb", VERBS)
def test_help_lists_every_key_with_its_default(cli, verb):
    out, _ = cli(verb, "--help")
    assert "  seed=0" in out and "  overwrite=false" in out and ("data.arrival=null" in out) == (verb != "control")
    listed = re.findall(r"^  ([\w.]+=\S+)", out, re.MULTILINE)
    plain = [word for word in listed if word.partition("=")[0] not in ("data", "model", "arrivals", "trainer")]
    assert cli(verb, "--cfg", "job", *plain)[0] == cli(verb, "--cfg", "job")[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "nearest"),
    [
        (["train", "epochs=3"], "trainer.max_epochs"),
        (["train", "arrival=x"], "data.arrival"),
        (["train", "model=mixture", "model.componets=3"], "model.components"),
        (["train", "modle=ras"], "model"),
        (["simulate", "horizn=7d"], "horizon"),
    ],
)
def test_a_mistyped_key_gets_the_nearest(cli, words, nearest):
    assert f"Did you mean `{nearest}`?" in cli(*words, status=2)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "key", "items"),
    [
        ("predict", "quantiles", "0.5,0.9"),
        ("predict", "quantiles", "0.5"),
        ("compare", "seeds", "3,4"),
        ("compare", "models", "ras,ate"),
        ("calibrate", "servers", "1,2"),
        ("control", "hidden", "8,8"),
        ("forecast", "holidays", "2024-12-25,2024-12-26"),
    ],
)
def test_lists_need_no_brackets(cli, verb, key, items):
    bare, bracketed = (cli(verb, "--cfg", "job", f"{key}={text}")[0] for text in (items, f"[{items}]"))
    assert bare == bracketed and len(yaml.safe_load(bare)[key]) == items.count(",") + 1


@pytest.mark.slow
@pytest.mark.parametrize("words", [["--help"], ["inspect", "log.csv"]])
def test_a_closed_pipe_is_silent(tmp_path, words):
    shop(30).to_csv(tmp_path / "log.csv")
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "dgst", *words], cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.stderr == b"" and done.returncode == 141


def test_a_full_disk_is_named_with_the_path(cli, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    pd.DataFrame({"x": [1.5, 2.5, 1000.5, 1001.5] * 25}).to_csv("log.csv", index=False)
    monkeypatch.setattr(os, "fsync", full)
    err = cli("distributions", "log.csv", "out=fits", status=2)[1]
    assert "The disk is full" in err and str(Path("fits/metrics.csv").resolve()) in err
    assert not list(Path("fits").iterdir())


@pytest.mark.parametrize("allocate", [lambda: np.empty(2**57), lambda: torch.empty(2**57)], ids=["numpy", "torch"])
def test_exhausted_memory_is_named_with_the_path(cli, monkeypatch, allocate):
    monkeypatch.setattr("dgst.cli.inspect.open_log", lambda *_: allocate())
    assert "Out of memory while working on huge.csv" in cli("inspect", "huge.csv", status=2)[1]


def test_a_label_that_the_font_lacks_is_spelled_out_in_the_caption():
    picture = Picture("name", "Topics.")
    labels = [picture.label(text) for text in ("Größe", "請求", "שלום", "請求")]
    assert labels == ["Größe", "[1]", "[2]", "[1]"] and picture.caption == "Topics. [1] is 請求. [2] is שלום."
