"""The waits that the releases of formats 1 to 3 simulated, and a run that the third stopped in its adversarial stage.

`python tests/released_figures.py FORMAT` writes them again. Run it with that format's release first on PYTHONPATH:
e0dcd79 for 1, ecffe54 for 2 and 178befb for 3.
"""

import contextlib
import json
import shutil
import signal
import sys
import tempfile
import warnings
from unittest import mock

import pandas as pd
import released_program
from conftest import FIXTURES, centre, jammed_shop, read_centre

import dgst
from dgst.cli import main

PATHS = 120
STOPPED = FIXTURES / "format-3" / "stopped"


def by_path(rows):
    """The mean over the paths of each figure of the waits, with its standard error."""
    waits, path = rows["wait"], rows["path"]
    figures = {
        "mean": waits.groupby(path).mean(),
        "share who waited": (waits > 0).groupby(path).mean(),
        "q90": waits.groupby(path).quantile(0.9),
    }
    return {name: [values.mean(), values.sem()] for name, values in figures.items()}


def waits(number):
    """The waits that a format's saved models simulate. The first release had no replay and no what-if on servers."""
    folder = FIXTURES / f"format-{number}"
    if number == 1:
        history = released_program.read(released_program.desk(300, seed=1))
        models = {name: dgst.load(folder / name) for name in ("ras", "mixture", "auto")}
        return {name: by_path(model.simulate("1d", PATHS, history)) for name, model in models.items()}
    model = dgst.load(folder / "centre")
    history, log = read_centre(centre(1)).split(0.3)
    return {
        "future": by_path(model.simulate("1d", PATHS, history)),
        "five servers": by_path(model.simulate("1d", PATHS, history, servers=5)),
        "replay": by_path(model.replay(log, history, paths=PATHS)),
    }


def training_command():
    """Write a log whose customers need the critic to the current folder, and return the words that train on it."""
    jammed_shop(1000).to_csv("log.csv", index=False)
    return ["train", "log.csv", *json.loads((STOPPED.parent / "expected.json").read_text())["command"], "out=run"]


def write_stopped_run():
    """Keep the checkpoints after one adversarial epoch, and the curve that the release went on to from them."""
    from dgst.training import checkpoints

    write = checkpoints.write_checkpoint

    def interrupting(path, *arguments):
        write(path, *arguments)
        if path.stem == "adversarial":
            signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        words = training_command()
        with mock.patch.object(checkpoints, "write_checkpoint", interrupting):
            assert main(words) == 130
        shutil.copytree("run/checkpoints", STOPPED / "checkpoints", dirs_exist_ok=True)
        assert main(words) == 0
        curve = pd.read_csv("run/curves/adversarial/metrics.csv")
    curve.to_csv(STOPPED / "curve.csv", index=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    number = int(sys.argv[1])
    rounded = json.loads(json.dumps(waits(number)), parse_float=lambda text: float(f"{float(text):.6g}"))
    (FIXTURES / f"format-{number}" / "waits.json").write_text(json.dumps(rounded) + "\n")
    if number == 3:
        write_stopped_run()
