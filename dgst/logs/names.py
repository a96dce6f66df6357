"""What the name of a column says about it."""

import re

from dgst.logs.table import key, words
from dgst.logs.values.durations import UNITS, unit_in_name

# The first meaning whose words appear in a name wins.
_MEANINGS = {
    meaning: set(spellings.split())
    for meaning, spellings in {
        "decoy": "due updated update modified scheduled sched expected planned estimated deadline birth dob last "
        "sla target exported promised id count number code station location fee cost price amount",
        "departure": "departure departed depart closed close closing end ended ending finish finished completed "
        "complete completion resolved resolution solved dropoff drop exit exited left leave discharge discharged disch "
        "checkout out done stop stopped plugout delivered returned return hangup disconnect cleared clear ende fin",
        "arrival": "arrival arrivals arrived arrive created creation create opened open submitted submit submission "
        "received requested request pickup entered entry reported queued enqueued admitted admission admit checkin in "
        "posted asked plugin logged ordered raised registered ankunft eingang",
        "start": "start started starting begin began answer answered beginn début inicio",
        "wait": "wait waiting waited queue queueing",
        "duration": "duration durations elapsed length service handle handling talk processing runtime run latency "
        "stay los turnaround tripduration took spent dauer durée duración",
    }.items()
}
_TIME_WORDS = "datetime timestamp date time day datum uhrzeit zeit heure fecha hora 時刻 时间 日期 日付 日".split()
GENERIC = {"date", "time", "day", "at", "of", "clock", "hour", "tm", "dt"}
ID_WORDS = {"id", "key", "number", "no", "nr", "ticket", "ref", "reference", "uuid", "customer", "case", "job"}


def meaning(name: str) -> str | None:
    """One of the keys of ``_MEANINGS``, "gap" for the time since the arrival before, or None."""
    listed = words(name)
    parts = {*listed, *(re.sub(r"(?<=..)(datetime|date|time)$", "", word) for word in listed)}
    if re.search(r"interarrival|(between|since)(last|previous)?arrival|arrival(gap|interval)", key(name)):
        return "gap"
    if parts & {"duration", "elapsed"} and not parts & (_MEANINGS["wait"] | _MEANINGS["decoy"]):
        return "duration"
    found = next((each for each, spellings in _MEANINGS.items() if parts & spellings), None)
    if found == "departure" and listed[:2] == ["time", "to"]:
        return "duration"
    if (
        found not in ("decoy", "wait")
        and parts & {"seconds", "minutes", "hours", "days"}
        and parts & {"in", "to", "open"}
    ):
        return "duration" if not parts & {"arrival", "departure", "start", "end"} else found
    # "Run time" is a length of time, but "run attempt" and "service level" are not.
    if found == "duration" and not (listed[-1] in _MEANINGS[found] or unit_in_name(name) or _is_time(name)):
        return None
    return found or ("duration" if unit_in_name(name) and parts & {"time", *UNITS} >= parts - {"charge"} else None)


def _is_time(name: str) -> bool:
    return any(word in key(name) for word in ("time", "stay", "dauer", "durée", "duración"))


def may_be_length(name: str) -> bool:
    """Whether a name such as "Resolution Time" could be how long it took as well as when."""
    parts = set(words(name))
    return bool(parts & {"resolution", "completion"}) and ("time" in parts or unit_in_name(name) is not None)


def is_wait(name: str) -> bool:
    parts = set(words(name))
    rest = parts - {"time", "in", "duration", "length", *UNITS}
    if rest == {"queue"}:
        return bool(parts & {"time", "duration", *UNITS})
    return rest in ({"wait"}, {"waiting"}, {"queue", "wait"}) or key(name) in ("waittime", "waitingtime")


def stem(name: str) -> str:
    """What "End Date" and "ENDTIME" have in common."""
    return re.sub("|".join(_TIME_WORDS), "", "".join(sorted(set(words(name)) - GENERIC)))
