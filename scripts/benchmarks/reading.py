"""Reading a large CSV, beside pandas.read_csv and to_datetime with the format given. Each runs in a fresh process."""

import sys
import tempfile
from pathlib import Path

from measure import command, show

FORMS = {"ISO": "%Y-%m-%d %H:%M:%S", "AM/PM": "%m/%d/%Y %I:%M:%S %p"}
WRITE = """
import sys, numpy as np, pyarrow as pa, pyarrow.compute as pc, pyarrow.csv
path, form, count = sys.argv[1], sys.argv[2], int(sys.argv[3])
rng = np.random.default_rng(0)
opened = 1_700_000_000 + rng.integers(0, 6 * count, count)
closed = opened + rng.integers(0, 3000, count)
times = [pc.strftime(pa.array(each, pa.timestamp("s")), form) for each in (opened, closed)]
columns = [np.arange(count), *times, rng.integers(1, 260, count), rng.random(count).round(3)]
table = pa.table(columns, ["id", "opened", "closed", "zone", "size"])
pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))
"""
TIMED = """
import sys, time, pathlib, pandas as pd
from dgst import read_log
path, form = sys.argv[1:]
start = time.perf_counter()
{}
pathlib.Path(path + ".seconds").write_text(str(time.perf_counter() - start))
"""
OURS = 'read_log(path, categorical=["zone"], covariates=["size"])'
PANDAS = 'frame = pd.read_csv(path); [pd.to_datetime(frame[name], format=form) for name in ("opened", "closed")]'


def read(code: str, path: Path, form: str) -> tuple[float, float]:
    _, memory = command(sys.executable, "-c", TIMED.format(code), path, form)
    return float(Path(f"{path}.seconds").read_text()), memory


with tempfile.TemporaryDirectory() as scratch:
    path = Path(scratch) / "log.csv"
    for name, form in FORMS.items():
        seconds = {}
        for count in (500_000, 5_000_000):
            command(sys.executable, "-c", WRITE, path, form, count)
            seconds[count], memory = min(read(OURS, path, form) for _ in range(2))
        theirs, _ = read(PANDAS, path, form)
        show(
            f"{name}: 5 million rows in {seconds[5_000_000]:.1f} s, over pandas' {theirs:.1f} s",
            seconds[5_000_000] / theirs,
            most=2,
        )
        show(f"{name}: GB", memory, most=2)
        show(f"{name}: time per row at 5 million over that at 500,000", seconds[5_000_000] / seconds[500_000] / 10)
