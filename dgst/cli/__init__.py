"""The ``dgst`` command. This file imports nothing heavy, so that help is instant."""

import sys
from collections.abc import Sequence

from dgst.errors import InputError
from dgst.version import VERSION

# For each verb: its paths, what it does, and an example of its keys.
VERBS = {
    "inspect": (
        "LOG...",
        "Say how a log is read, and what is set aside and why",
        'calls.csv data.arrival="Created Date"',
    ),
    "train": ("[LOG...]", "Fit arrivals and service times, and score the last tenth", "calls.csv out=run model=ras"),
    "evaluate": ("MODEL LOG...", "Score a model on a log", "run february.csv out=feb history=january.csv"),
    "predict": ("MODEL LOG...", "Give each customer's mean and quantiles, and time left", "run today.csv out=today"),
    "compare": ("[LOG...]", "Train several models on one split", "calls.csv models=ras,ate,ns-l seeds=3 out=table"),
    "forecast": (
        "MODEL [LOG...]",
        "Forecast the arrivals of each period, with a back-test",
        "run calls.csv horizon=7d period=30min holidays=US",
    ),
    "simulate": (
        "MODEL [LOG...]",
        "Generate futures, continuing the log",
        "run calls.csv horizon=7d paths=50 demand=1.2",
    ),
    "replay": (
        "MODEL LOG...",
        "Simulate a log's own arrivals, beside its real waits",
        "run march.csv history=february.csv servers=roster.csv",
    ),
    "staff": (
        "MODEL [LOG...]",
        "Find the fewest servers per period for a target",
        "run calls.csv level=0.8 within=20s",
    ),
    "distributions": ("LOG...", "Fit and rank classical distributions", "calls.csv of=duration"),
    "calibrate": (
        "[LOG...]",
        "Recover service times from indirect observations",
        "waits.csv arrival_rate=0.6 servers=1",
    ),
    "control": (
        "",
        "Train or evaluate a scheduling or admission policy",
        "network=criss-cross policy=neural out=cross",
    ),
}
_KEYS = """\
Common keys:
  out=DIR          where results go (default: a new folder under runs/)
  overwrite=true   replace a finished run there
  seed=0           the same seed gives the same result
  data.KEY=VALUE   how to read the log: arrival, departure, duration, covariates, categorical, unit, where, ...
  data=NAME        a built-in log: flights, nyc-taxi, h-ps, h-pt, nh-ps, nh-pt

Keys are Hydra overrides. `dgst VERB --cfg job` lists them all; --multirun and --config-dir work as usual."""


def _help(verb: str | None) -> str:
    if verb:
        paths, purpose, example = VERBS[verb]
        return f"usage: dgst {verb} {paths} [key=value ...]\n\n{purpose}.\n\n  dgst {verb} {example}\n\n{_KEYS}"
    lines = "\n".join(f"  {f'{name} {paths}':<26}{purpose}" for name, (paths, purpose, _) in VERBS.items())
    return f"usage: dgst VERB [PATH ...] [key=value ...]\n\n{lines}\n\n{_KEYS}"


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for a user's mistake."""
    verb, *rest = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if verb == "--version":
        print(f"dgst {VERSION}")
        return 0
    if verb in ("-h", "--help", "help") or (verb in VERBS and {"-h", "--help"} & set(rest)):
        print(_help(next((word for word in (verb, *rest) if word in VERBS), None)))
        return 0
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        if verb not in VERBS:
            raise InputError(f"There is no command {verb!r}. Choose from: {', '.join(VERBS)}.")
        from dgst.cli.launch import launch

        launch(verb, rest)
    except (InputError, OSError) as error:
        from dgst.cli.console import warn

        warn(str(error), "error")
        return 2
    except KeyboardInterrupt:
        print("dgst: interrupted", file=sys.stderr)
        return 130
    return 0
