"""Parses one date or time of day, as people write it."""

import datetime as dt
import math
import re
from typing import NamedTuple

_MONTHS = {
    name: number
    for number, names in enumerate(
        [
            "jan january januar janvier janv enero ene jän januari gennaio gen janeiro января янв",
            "feb february februar février févr fév febrero februari febbraio fevereiro fev февраля фев",
            "mar march märz mär mrz mars marzo maart mrt março марта мар",
            "apr april avril avr abril abr aprile апреля апр",
            "may mai mayo mei maggio mag maio maj мая май",
            "jun june juni juin junio giugno giu junho июня июн",
            "jul july juli juillet juil julio luglio lug julho июля июл",
            "aug august août agosto ago augustus augusti августа авг",
            "sep sept september septembre septiembre settembre setembro set сентября сен",
            "oct october oktober okt octobre octubre ottobre ott outubro out октября окт",
            "nov november novembre noviembre novembro ноября ноя",
            "dec december dezember dez décembre déc diciembre dic dicembre dezembro desember des декабря дек",
        ],
        1,
    )
    for name in names.split()
}
_FILLER = set("mon tue tues wed thu thur thurs fri sat sun monday tuesday wednesday thursday friday saturday".split())
_FILLER |= {"sunday", "t", "at", "of", "de", "um", "st", "nd", "rd", "th", "年", "月", "日", "년", "월", "일"}
_FILLER |= {"à", "a", "las", "às", "alle", "om", "kl", "klo", "г", "в", "er"}
_WEEKDAYS = set(
    "mo di mi do fr sa so montag dienstag mittwoch donnerstag freitag samstag sonntag ma wo vr za zo lun mar mer jeu "
    "ven sam dim lundi mardi mercredi jeudi vendredi samedi dimanche mié jue vie sáb dom lunes martes miércoles jueves "
    "viernes sábado domingo".split()
)
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONES |= {"jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_ZONES |= {"hst": -10, "akst": -9, "akdt": -8, "msk": 3, "sgt": 8, "hkt": 8, "awst": 8, "kst": 9}

_SUFFIX = (
    r"\s*(?P<half>[ap])?(?(half)\.?\s?m\b\.?)(?:\s*uhr)?"
    rf"\s*(?P<zone>{'|'.join(sorted(_ZONES, key=len, reverse=True))})?(?![a-z])"
    r"\s*(?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?(?![-/.\d])(?: (?:utc|[a-z]{2,3}t)\b)?)?"
    r"(?:\s*[\[(][^\])]*[\])])?"
)
_AFTER_HOUR = r"(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d|60)(?:[.,:](?P<fraction>\d+))?)?(?!\d)" + _SUFFIX
AFTER_HOUR = re.compile(_AFTER_HOUR)
_TIME = re.compile(r"(?<!\d)(?P<hour>\d\d?):" + _AFTER_HOUR)
_REWRITES = [
    (re.compile(r"^(\d{4})(\d\d)(\d\d)[t _]?(\d\d)(\d\d)(\d\d)?(?!\d)"), r"\1-\2-\3 \4:\5:\6"),
    (re.compile(r"^(\d{4})(\d\d)(\d\d)(?!\d)"), r"\1-\2-\3"),
    (re.compile(r"(?<=\d[ t])(\d\d?)[.h](\d\d)(?:\.(\d\d))?(?=$|[ z+]|\.\d+)"), r"\1:\2:\3"),
    (re.compile(r"(?<![\d:.])(\d\d?) ?([ap]\.?m\b)"), r"\1:00 \2"),
    (re.compile(r"(:\d\d):(?!\d)"), r"\1"),
]
_HALVES = {"am": "上午|午前|오전", "pm": "下午|午後|오후"}
# Tried only on text that is otherwise unreadable.
_RARE_REWRITES = [
    (re.compile(r"^\[(.*)\]$"), r"\1"),
    (re.compile(r"[(（][月火水木金土日월화수목금토일][)）]|(星期|周)[一二三四五六日]"), " "),
    (re.compile(r"([a-z]{3}[-/]?\d{2,4}):(?=\d\d:\d\d)"), r"\1 "),  # SAS and web servers
    (re.compile(r"(\d+)[時时点시] ?(\d\d)[分분](?: ?(\d\d)[秒초])?"), r" \1:\2:\3"),
    (re.compile(r"(?<![\d:.])(\d\d?) ?h ?(\d\d)$"), r"\1:\2"),
    (re.compile(r"(?<= )(\d\d?)\.(\d\d)(?:\.(\d\d))?$"), r"\1:\2:\3"),
    _REWRITES[-1],
    *((re.compile(rf"(?:{signs}) ?(\d[\d:]+)"), rf" \1 {half}") for half, signs in _HALVES.items()),
]
_EPOCH = dt.date(1970, 1, 1).toordinal()


class Stamp(NamedTuple):
    """A parsed time: days since 1970 under each order of day, month and year, then the time of day. NaN is none."""

    day_first: float = math.nan
    month_first: float = math.nan
    year_first: float = math.nan
    seconds: float = math.nan
    offset: float = math.nan
    clock_only: bool = False
    short_year: bool = False


def normalise(text: str) -> str:
    return " ".join(text[:100].lower().replace("−", "-").split()).strip("'\"=")


def parse_stamp(text: str) -> Stamp:
    """Parse a date, a time of day or both. Text that is neither gives NaN throughout."""
    text = normalise(text)
    if dotnet := re.fullmatch(r"/date\((\d{1,13})(?:[-+]\d{4})?\)/", text):
        text = f"{dt.datetime(1970, 1, 1) + dt.timedelta(milliseconds=int(dotnet[1]))}z"
    if stamp := _parse(text):
        return stamp
    for pattern, replacement in _RARE_REWRITES:
        text = pattern.sub(replacement, text)
    return _parse(text) or Stamp()


def foreign_zone(text: str) -> str | None:
    """Return the name of a zone at the end of ``text`` that gives no one offset, such as IST or Europe/Oslo."""
    match = re.search(r"\d:\d\d(?:\.\d+)?(?: [AP]M)? ([A-Z]{2,4}T|[A-Z][a-z]+/[A-Z][\w/]+)$", text[:100])
    return match[1] if match and match[1].lower() not in _ZONES else None


def _parse(text: str) -> Stamp | None:
    if ":" not in text or text[:8].isdigit():
        for pattern, replacement in _REWRITES:
            text = pattern.sub(replacement, text)
    seconds = offset = math.nan
    if time := _TIME.search(text):
        within, half, offset = after_hour(time)
        hour = int(time["hour"])
        text = f"{text[: time.start()]} {text[time.end() :]}"
        # A clock alone may run on past midnight, as 25:10 does in a timetable.
        runs_past_its_date = hour * 3600 + within > 86400 and bool(text.strip())
        is_impossible = hour > 12 if half else runs_past_its_date
        if is_impossible:
            return None
        noon = 12 if half == 2 else 0
        seconds = (hour % 12 + noon if half else hour) * 3600 + within
        if not text.strip():
            return Stamp(seconds=seconds, offset=offset, clock_only=True)
    days = _parse_date(text)
    return Stamp(*days[:3], seconds, offset, False, bool(days[3])) if days else None


def after_hour(time: re.Match[str]) -> tuple[float, int, float]:
    """Return the seconds into the hour; 0 for a 24-hour clock, 1 for AM and 2 for PM; and the offset from UTC."""
    within = int(time["minute"]) * 60 + float(f"{time['second'] or 0}.{time['fraction'] or 0}")
    offset = _ZONES[time["zone"]] * 3600.0 if time["zone"] else math.nan
    if time["sign"]:
        offset = int(f"{time['sign']}1") * (int(time["hours"]) * 3600.0 + int(time["minutes"] or 0) * 60)
        within = within if abs(offset) <= 14 * 3600 else math.nan
    return within, {None: 0, "a": 1, "p": 2}[time["half"]], offset


def _parse_date(text: str) -> tuple[float, float, float, bool] | None:
    if re.search(r"[^\w\s,./-]", text):
        return None
    tokens = [token for token in re.findall(r"\d+|[^\W\d_]+", text) if token not in _FILLER]
    if len(tokens) == 4 and tokens[0] in _WEEKDAYS:
        del tokens[0]
    numbers = [token for token in tokens if token.isdecimal()]
    if len(tokens) != 3 or len(numbers) < 2 or any(len(number) not in (1, 2, 4) for number in numbers):
        return None
    short = any(len(number) == 4 and number.startswith("00") for number in numbers)
    if len(numbers) == 2:
        month = _MONTHS.get(next(token for token in tokens if not token.isdecimal()), 0)
        if not month:
            return None
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        days = _days(year, month, day)
        return days, days, days, short
    first, second, third = numbers
    if len(first) == 4:
        days = _days(first, second, third)
        return days, days, days, short
    year_first = _days(first, second, third) if len(first) == 2 and len(third) == 2 else math.nan
    return _days(third, second, first), _days(third, first, second), year_first, short


def _days(year: str, month: str | int, day: str) -> float:
    number = int(year)
    if number < 100:
        number += 1900 if number >= 69 else 2000
    elif 2530 <= number < 2600:  # the Buddhist era
        number -= 543
    try:
        return dt.date(number, int(month), int(day)).toordinal() - _EPOCH if 1800 <= number < 2240 else math.nan
    except ValueError:
        return math.nan
