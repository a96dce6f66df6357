"""Tells what a column holds from its name."""

import re

from dgst.logs.table import key, words
from dgst.logs.values.durations import UNITS, unit_in_name

# The first meaning whose words appear in a name wins.
_MEANINGS = {
    meaning: set(spellings.split())
    for meaning, spellings in {
        "decoy": "due updated update modified scheduled sched expected planned estimated deadline birth dob last "
        "sla target exported promised id count number code station location fee cost price amount "
        "remaining countdown breach",
        "departure": "departure departed depart closed close closing end ended ending finish finished completed "
        "complete completion resolved resolution solved dropoff drop exit exited left leave discharge discharged disch "
        "checkout out done stop stopped plugout delivered returned return hangup disconnect cleared clear ende fin "
        "restored restoration",
        "arrival": "arrival arrivals arrived arrive created creation create opened open submitted submit submission "
        "received requested request pickup entered entry reported queued enqueued admitted admission admit checkin in "
        "posted asked plugin logged ordered raised registered ankunft eingang callout",
        "start": "start started starting begin began answer answered beginn début inicio",
        "wait": "wait waiting waited queue queueing",
        "duration": "duration durations elapsed length service handle handling talk processing runtime run latency "
        "stay los turnaround tripduration took spent dauer durée duración",
    }.items()
}
_TIME_WORDS = "datetime timestamp date time day datum uhrzeit zeit heure fecha hora 時刻 时间 日期 日付 日".split()
GENERIC = {"date", "time", "day", "at", "of", "clock", "hour", "tm", "dt"}
ID_WORDS = {"id", "key", "number", "no", "nr", "ticket", "ref", "reference", "uuid", "customer", "case", "job"}
_WAITING_WORDS = set("wait waiting waited waittime queue queued queueing queuing ring ringing delay hold asa".split())
_ANSWER_WORDS = {"answer", "response", "reply", "accept", "start", "assign", "acknowledge"}
_NO_TIME_WORDS = set(
    "age status code flag id count attempt attempts retries tokens bytes size port pid zip zipcode postcode latitude "
    "longitude lat lon lng priority severity rating score version year quantity qty price cost fee amount fare "
    "distance weight passengers phone sex gender replication".split()
)


def meaning(name: str) -> str | None:
    """Return the role that a name suggests: a key of ``_MEANINGS``, "gap" for an interarrival time, or None."""
    listed = words(name)
    parts = {*listed, *(re.sub(r"(?<=..)(datetime|date|time)$", "", word) for word in listed)}
    if re.search(r"interarrival|(between|since)(last|previous)?arrival|arrival(gap|interval)", key(name)):
        return "gap"
    if re.search(r"customfield.*timeto", key(name)):  # Jira exports the time that is left to meet a target
        return "decoy"
    if re.search(r"\bcall(ed)? out\b", " ".join(listed)):
        parts = parts - {"out"} | {"callout"}
    if parts & {"duration", "elapsed"} and not parts & (_MEANINGS["wait"] | _MEANINGS["decoy"]):
        return "duration"
    telling = parts - {"in"} if says_in_unit(name) else parts
    role = next((candidate for candidate, spellings in _MEANINGS.items() if telling & spellings), None)
    if role == "departure" and "time to " in " ".join(listed):
        return "duration"
    counts_units = parts & {"seconds", "minutes", "hours", "days"} and parts & {"in", "to", "open"}  # as "Days open"
    if counts_units and role not in ("decoy", "wait"):
        return "duration" if not parts & {"arrival", "departure", "start", "end"} else role
    # "Run time" is a length of time, but "run attempt" and "service level" are not.
    if role == "duration" and not (listed[-1] in _MEANINGS[role] or unit_in_name(name) or _is_time(name)):
        return None
    is_bare_unit = unit_in_name(name) and parts <= {"time", "charge", *UNITS}  # as "Time (min)"
    return role or ("duration" if is_bare_unit else None)


def says_in_unit(name: str) -> bool:
    """Whether a name ends like "Response time (in hrs)", whose "in" is no arrival."""
    return words(name)[-2:] == ["in", unit_in_name(name)]


def _is_time(name: str) -> bool:
    return any(word in key(name) for word in ("time", "stay", "dauer", "durée", "duración"))


def names_time(name: str) -> bool:
    """Whether the name speaks of a time or a length of time at all."""
    return _is_time(name) or unit_in_name(name) is not None or meaning(name) not in (None, "decoy")


def names_no_time(name: str) -> bool:
    """Whether a name is that of an age, a count, a code, a flag or an id."""
    parts = words(name)
    if "age" in parts or (len(parts) > 1 and parts[0] in ("is", "has", "num", "n")):
        return True
    return bool(set(parts) & _NO_TIME_WORDS) and not _is_time(name) and unit_in_name(name) is None


def is_replication(name: str) -> bool:
    parts = set(words(name)) - {"id", "no", "nr", "number", "sim", "simulation"}
    return len(parts) == 1 and parts <= {"replication", "replicate", "rep", "run", "trial", "iteration", "seed"}


def may_be_length(name: str) -> bool:
    """Whether a name such as "Resolution Time" or "Time on Scene" could be how long it took as well as when."""
    parts = set(words(name))
    if re.match(r"(total )?time ((on|at|in|with) \w|taken|worked)", " ".join(words(name))):
        return meaning(name) not in ("decoy", "wait") and not parts & {"hold", "utc", "gmt", "local"}
    return bool(parts & {"resolution", "completion"}) and ("time" in parts or unit_in_name(name) is not None)


def is_wait(name: str) -> bool:
    parts = set(words(name))
    rest = parts - {"time", "in", "duration", "length", *UNITS}
    if rest in ({"queue"}, {"queued"}, {"queueing"}, {"queuing"}):
        return bool(parts & {"duration", *UNITS}) or ("time" in parts and "queued" not in parts)
    return rest in ({"wait"}, {"waiting"}, {"waited"}, {"queue", "wait"}) or key(name) in ("waittime", "waitingtime")


def may_be_wait(name: str) -> bool:
    """Whether a length of this name, such as "Ring Duration" or "Time to Answer", is rather a wait than a service."""
    parts = set(words(name))
    is_until_answer = bool(parts & {"to", "speed", "first", "initial"} and parts & _ANSWER_WORDS)
    return is_wait(name) or is_until_answer or bool(parts & _WAITING_WORDS)


def is_summons(name: str) -> bool:
    """Whether a name is like "called in", which is the start of service if it follows an arrival."""
    rest = " ".join(word for word in words(name) if word not in GENERIC)
    return bool(re.fullmatch(r"(patient |customer )?(called( in| back| up)?|calledin|roomed|seen( by \w+)?)", rest))


def is_ready(name: str) -> bool:
    """Whether a name is that of the moment from which a job could be served, having waited for something else."""
    return bool(set(words(name)) & {"runnable", "ready", "eligible", "unblocked", "released", "queued", "enqueued"})


def stem(name: str) -> str:
    """Return a name without its words for date and time, which is what "End Date" and "ENDTIME" have in common."""
    return re.sub("|".join(_TIME_WORDS), "", "".join(sorted(set(words(name)) - GENERIC)))
