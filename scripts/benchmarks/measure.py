"""What the benchmarks share: where the real logs are, how a command is timed, and how a target is shown."""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

DGST = [sys.executable, "-m", "dgst"]
LARGE_LOGS, SMALL_LOGS = ("taxi", "call centre", "cluster"), ("home charging", "workplace charging")
KTH = "cluster/KTH-SP2-1996-2.1-cln.swf.gz"
logging.getLogger("dgst").setLevel(logging.ERROR)


def real(name: str) -> Path:
    if not os.environ.get("DGST_DATA"):
        sys.exit("Set DGST_DATA to the folder of real logs that data/README.md describes.")
    return Path(os.environ["DGST_DATA"]).resolve() / name


def taxi(month: int) -> Path:
    return real(f"taxi/green_tripdata_2022-{month:02}.parquet")


def calls(month: int) -> Path:
    return real(f"{'callcentre' if month == 2 else 'callcentre-more'}/anonymous_bank_1999-{month:02}.txt.gz")


def held_out(name: str) -> tuple[Any, Any]:
    """The training and test rows of one of the five logs that accuracy is measured on."""
    from dgst import read_log

    if name == "taxi":
        return read_log(taxi(1)), read_log(taxi(2))
    path, options, share = {
        "call centre": ("callcentre", {}, 0.1),
        "cluster": (KTH, {"duration": "response_time"}, 0.1),
        "home charging": ("messy/Dataset 1_EV charging reports.csv", {"categorical": ["User_ID", "Garage_ID"]}, 0.2),
        "workplace charging": ("messy/station_data_dataverse.csv", {"categorical": ["userId", "stationId"]}, 0.2),
    }[name]
    return read_log(real(path), **options).split(share)


def system(name: str, *overrides: str) -> Any:
    """A synthetic log."""
    from dgst import Log
    from dgst.configuration import compose
    from dgst.datasets.synthetic import generate

    return Log(generate(compose("inspect", [f"data={name}", *overrides])["data"]))


def command(*words: Any) -> tuple[float, float]:
    """The seconds and the peak gigabytes of a command."""
    start = time.perf_counter()
    process = subprocess.Popen([str(word) for word in words], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"Failed: {words}")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The fastest of several runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def cpu(work: Callable[[], Any]) -> tuple[float, Any]:
    """The CPU seconds of all threads, and the result."""
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def show(name: str, value: float, least: float | None = None, most: float | None = None) -> None:
    bounds = [f"{word} {bound:,.6g}" for word, bound in (("at least", least), ("at most", most)) if bound is not None]
    met = (least is None or value >= least) and (most is None or value <= most)
    target = f"{'met' if met else 'MISSED'}: {' and '.join(bounds)}" if bounds else ""
    print(f"{name:<64}{f'{value:,.0f}' if abs(value) >= 1000 else f'{value:.4g}':>12}  {target}", flush=True)
