"""Tells what the columns of an interval report hold from their names."""

import re

from dgst.logs.table import words
from dgst.logs.values.durations import unit_in_name


def _vocabulary(spellings: dict[str, str]) -> dict[str, set[str]]:
    return {kind: set(text.split()) for kind, text in spellings.items()}


# In both vocabularies, the first kind whose words appear in a name wins.
_COUNTS = _vocabulary(
    {
        "abandoned": "abandon abandons abandoned abandonments aban aband abn abnd abd missed lost unanswered "
        "abgebrochen verloren abandonnés abandonadas",
        "answered": "answer answers answered ans handled handle served accepted acd nch nca angenommen beantwortet "
        "répondus traités atendidas contestadas",
        "offered": "offer offered offers presented received entered queued nco arrivals arrived angeboten eingehend "
        "offerts reçus présentés ofrecidas recibidas",
        "volume": "calls contacts volume vol count counts chats emails interactions conversations tickets requests "
        "visits visitors customers patients orders sessions cases inbound incoming demand n anrufe anzahl appels "
        "llamadas chamadas",
    }
)
_LENGTHS = _vocabulary(
    {
        "wrap": "acw wrap wrapup after",
        "hold": "hold held",
        "handle": "aht handle handling handled tmo dmt bearbeitungszeit bearbeitungsdauer",
        "talk": "talk talking att acd interaction conversation gesprächszeit gesprächsdauer",
        "service": "service duration length processing dauer durée duración",
    }
)
_FILLERS = set("total num number no nr of call contact sum actual all in per de queue".split())
_MEAN = set("avg average mean aht att tmo dmt ø durchschnittliche mittlere moyenne media medio promedio".split())
_TOTAL = {"total", "tot", "sum", "summe", "gesamt"}
_TIME = {"time", "duration", "length", "talk", "dauer", "durée", "duración"}
_SHARES = set("pct percent percentage perc rate ratio share level sl sla occupancy".split())
_VARIANTS = set(
    "max maximum min minimum longest median std forecast forecasted fcst predicted expected planned target goal "
    "out outbound outgoing short within threshold id agents".split()
)
_OTHER_LENGTHS = set("asa speed wait waiting delay queue ring alert idle avail available aux staffed login".split())
_INTERVAL = set(
    "interval intervals period slot timeslot bucket hour hr halfhour intervall intervalle intervalo".split()
)
_AGENTS = set(
    "agents agent staff staffed staffing servers fte ftes headcount operators advisors advisers positions reps".split()
)
_ON_DUTY = set(
    "on duty logged in actual staffed avg average mean number num no of present working count total pos online active "
    "signed scheduled rostered available".split()
)
_PLANS = set("target goal forecast required planned threshold max maximum longest min minimum".split())
_LEVELS = {"sl", "sla", "svl", "gos", "tsf", "servicelevel"}
_ANSWERS = {"answer", "answered", "ans"}
_COUNTED = set("calls contacts chats callers customers count number num length size depth position".split())


def service_kind(name: str) -> str | None:
    """Return what a column tells of the queue: the agents on duty, the service level, or the mean wait."""
    parts = set(words(re.sub(r"(?<=[A-Za-z])(?=\d)", " ", name)))
    plans = _PLANS - {"min"} if unit_in_name(name) == "min" else _PLANS
    is_share = "%" in name or bool(parts & {"pct", "percent", "percentage"})
    is_in_time = bool(parts & {"within", "in"} or "<" in name)
    if is_share and is_in_time:  # as in "% answered within target"
        plans = plans - {"target", "threshold"}
    if parts & plans or any(part.startswith(("aban", "abn")) for part in parts):
        return None
    if parts & _LEVELS or ("service" in parts and parts & {"level", "lvl", "grade", "factor"}):
        is_count = not is_share and parts & (_COUNTED | _ANSWERS | {"handled", "offered", "met", "within"})
        is_miss = parts & {"missed", "breach", "breached", "breaches", "outside", "out", "after"}
        return None if is_miss or (is_count and not (parts & _LEVELS and re.search(r"within \d", name))) else "level"
    if is_share:
        return "level" if parts & _ANSWERS and is_in_time else None
    if _is_mean_wait(name, parts):
        return "wait"
    # A bare "Agent" says who, and not how many.
    is_number = parts & _AGENTS and parts <= _AGENTS | _ON_DUTY and parts - {"no", "number"} != {"agent"}
    return "agents" if is_number else None


def _is_mean_wait(name: str, parts: set[str]) -> bool:
    if parts & (_TOTAL | _LENGTHS["handle"] | {"talk", "agent"}):
        return False
    if "asa" in parts or (parts & _ANSWERS and "speed" in parts):
        return True
    is_timed = bool(parts & {"time", "duration"} or unit_in_name(name))
    if not parts & {"avg", "average", "mean", "awt"} or (parts & _COUNTED and not is_timed):
        return False
    is_wait = parts & {"wait", "waiting", "delay", "awt", "answer"}
    return bool(is_wait or (is_timed and parts & {"queue", "queued", "ans"}))


def count_kind(name: str) -> str | None:
    """Return what a column counts: abandoned, answered, offered, or volume where the name says no more."""
    parts = set(words(name))
    if _is_variant(name) or parts & (_MEAN | _TIME) or unit_in_name(name) or re.search(r"\d", name):
        return None
    if service_kind(name) or parts & {"waiting", "wait", "delay"}:
        return None
    return next((kind for kind, spellings in _COUNTS.items() if parts & spellings), None)


def is_plain_count(name: str) -> bool:
    """Whether a name says nothing but what is counted: "Calls Offered" does, and "passenger_count" does not."""
    return set(words(name)) <= _FILLERS.union(*_COUNTS.values())


def length_kind(name: str) -> str | None:
    """Return which part of the work a column times: handle (all of it), talk, hold, wrap or service."""
    parts = set(words(name))
    if (
        _is_variant(name)
        or parts & (_OTHER_LENGTHS | _COUNTS["abandoned"])
        or names_interval(name)
        or service_kind(name)
    ):
        return None
    kind = next((kind for kind, spellings in _LENGTHS.items() if parts & spellings), None)
    is_timed = parts & (_MEAN | _TOTAL | _TIME | {"acw", "wrap"}) or unit_in_name(name) or name.lower().endswith("zeit")
    is_count = "handled" in parts and not (parts & _TIME or unit_in_name(name))
    return kind if is_timed and not is_count and ("calls" not in parts or parts & _TIME) else None


def statistic(name: str) -> str | None:
    """Return "mean" or "total" if a column's name says which it holds."""
    parts = set(words(name))
    if parts & _MEAN:
        return "mean"
    return "total" if parts & _TOTAL else None


def is_measure(name: str) -> bool:
    """Whether a column sums up an interval, so that 00:05:00 in it is no time of day."""
    is_named = length_kind(name) or statistic(name) or service_kind(name)
    return bool(is_named or set(words(name)) & (_OTHER_LENGTHS | _SHARES))


def names_interval(name: str) -> bool:
    return bool(set(words(name)) & _INTERVAL)


def _is_variant(name: str) -> bool:
    """Whether a name is that of a share, an extreme, a plan or a subset, and not of the quantity itself."""
    parts = words(name)
    if unit_in_name(name) == "min":
        parts = parts[:-1]
    return "%" in name or bool(set(parts) & (_SHARES | _VARIANTS))
