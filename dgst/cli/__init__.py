"""The ``dgst`` command. This file imports nothing heavy, so that help is instant."""

import sys
from collections.abc import Sequence
from difflib import get_close_matches

from dgst.cli.console import warn
from dgst.cli.failures import CLOSED_PIPE, close_quietly, describe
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
        "[MODEL] [LOG...]",
        "Forecast the arrivals of each period, with a back-test",
        "run calls.csv horizon=7d period=30min holidays=US",
    ),
    "simulate": (
        "MODEL [LOG...]",
        "Generate futures, continuing the log",
        "run calls.csv horizon=7d paths=50 demand=1.2",
    ),
    "generate": (
        "MODEL [LOG...]",
        "Write a synthetic log in the training log's own columns",
        "run jobs.csv horizon=30d format=swf anonymous=true",
    ),
    "replay": (
        "MODEL LOG...",
        "Simulate a log's own arrivals, beside its real waits",
        "run march.csv history=february.csv servers=roster.csv",
    ),
    "staff": (
        "[MODEL] [LOG...]",
        "Find the servers and shifts that meet a waiting target",
        "calls.csv level=0.8 within=20s shrinkage=0.3 shifts=4h,8h",
    ),
    "bottlenecks": (
        "[MODEL] [LOG...]",
        "Rank the pools of servers by what one more server gains",
        "visits.csv data.case=patient data.station=step demand=1.1",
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

`dgst VERB --help` lists a command's keys."""
_HYDRA = "Keys are Hydra overrides, so --cfg job, --multirun and --config-dir work as usual."


def _help(verb: str | None) -> str:
    if verb:
        from dgst.cli.keys import key_lines

        paths, purpose, example = VERBS[verb]
        keys = "\n".join(key_lines(verb))
        return (
            f"usage: dgst {verb} {paths} [key=value ...]\n\n{purpose}.\n\n  dgst {verb} {example}\n\n"
            f"Keys, with their defaults:\n{keys}\n\n{_HYDRA}"
        )
    lines = "\n".join(f"  {f'{name} {paths}':<30}{purpose}" for name, (paths, purpose, _) in VERBS.items())
    return f"usage: dgst VERB [PATH ...] [key=value ...]\n\n{lines}\n\n{_KEYS}\n{_HYDRA}"


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for a user's mistake, a full disk or exhausted memory."""
    verb, *rest = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        _run(verb, rest)
        sys.stdout.flush()
    except BrokenPipeError:
        close_quietly()
        return CLOSED_PIPE
    except KeyboardInterrupt:
        print("dgst: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if (text := describe(error, rest)) is None:
            raise
        warn(text, "error")
        return 2
    return 0


def _run(verb: str, rest: list[str]) -> None:
    if verb == "--version":
        print(f"dgst {VERSION}")
    elif verb in ("-h", "--help", "help") or (verb in VERBS and {"-h", "--help"} & set(rest)):
        print(_help(next((word for word in (verb, *rest) if word in VERBS), None)))
    elif verb in VERBS:
        from dgst.cli.launch import launch

        launch(verb, rest)
    else:
        nearest = "".join(f" Did you mean {name}?" for name in get_close_matches(verb, VERBS, 1))
        raise InputError(f"There is no command {verb!r}.{nearest} Choose from: {', '.join(VERBS)}.")
