"""Finds signs of customers who left unserved, in a log that was read without `abandoned`."""

import re

import numpy as np
import pandas as pd

from dgst.logs.options import COVARIATE_ROLES, override
from dgst.logs.roles.content import HEAD_ROWS
from dgst.logs.table import Table, as_text, is_missing, is_text, words

_GAVE_UP = re.compile(
    r"\b(abandon\w*|aband?|abn|hung ?up|missed|unanswered|unserved|no ?answer|(not|never) (answered|served|seen)|"
    r"reneged?|ba[u]?lk(ed)?|gave up|walk(ed)? ?(out|away)|lwbs|lwot|left (without|before|queue)|did not wait|no ?show|"
    r"aufgelegt|verpasst|manqué|perdida)\b"
)
# These may also describe a service that took place, so they count only in rows that show none.
_PERHAPS_GAVE_UP = re.compile(
    r"\b(cancell?ed|hang ?up|hang|dropped|lost|left|busy|voicemail|time ?out|timed out|expired|rejected|declined|"
    r"withdrawn|aborted|abgebrochen)\b"
)
_SERVED_NAMES = {"answered", "served", "handled", "connected", "seen", "attended"}
_FLAG_WORDS = {"is", "was", "call", "customer", "patient", "flag", "y", "n", "yes", "no"}
_YES = {"1", "true", "t", "yes", "y"}
_NO = {"0", "false", "f", "no", "n"}
_MOST_OUTCOMES = 30  # a column with more values holds free text
_LONGEST_OUTCOME = 60  # characters
_MOST = 0.8


def offer_abandoned(table: Table, roles: dict[str, str], kept: np.ndarray, no_service: np.ndarray) -> None:
    """Warn of the column that best tells who was not served.

    Args:
        kept: The rows that count as customers.
        no_service: Those that have a duration of zero or none, or no start of service.
    """
    timed = {name for role, name in roles.items() if role not in COVARIATE_ROLES}
    offers = []
    for name in (name for name in table.columns if name not in timed):
        column = table.frame[name]
        if values := _unserved_values(name, column, no_service):
            rows = column.isin(values).to_numpy() & kept
            if 0 < rows.sum() < kept.sum():
                offers.append((int((rows & no_service).sum()), int(rows.sum()), name, values))
    if offers:
        _, count, name, values = max(offers, key=lambda offer: offer[:2])
        texts = sorted(set(as_text(values).str.strip()))
        condition = f"`{name}` == {texts[0]!r}" if len(texts) == 1 else f"`{name}` in {texts!r}"
        table.warn(
            f"{name!r} seems to say that {count:,} customers were not served ({', '.join(map(repr, texts))}). If they "
            f"left while waiting, add {override('abandoned', condition)}"
        )
    elif (waiting := roles.get("start") or roles.get("wait")) and "departure" in roles:
        left = is_missing(table.frame[waiting]) & ~is_missing(table.frame[roles["departure"]]) & kept
        if left.any():
            condition = f"`{waiting}` == '' and `{roles['departure']}` != ''"
            table.warn(
                f"{left.sum():,} customers left with no {waiting!r}. If they gave up waiting, add "
                f"{override('abandoned', condition)}"
            )


def _unserved_values(name: str, column: pd.Series, no_service: np.ndarray) -> list[object]:
    """Return the values of an outcome, or of a flag such as "Answered (Y/N)", that mean "not served"."""
    title = " ".join(words(name))
    says_gave_up = _GAVE_UP.search(title) or _PERHAPS_GAVE_UP.fullmatch(title.removeprefix("is "))
    subject = set(words(name)) - _FLAG_WORDS
    says_served = len(subject) == 1 and subject <= _SERVED_NAMES
    if not (is_text(column) or says_gave_up or says_served) or column.head(HEAD_ROWS).nunique() > _MOST_OUTCOMES:
        return []
    values = pd.Series(column.unique())
    values = values[~is_missing(values)].head(10 * _MOST_OUTCOMES)
    labels = {
        value: " ".join(words(text))
        for value, text in zip(values, as_text(values), strict=True)
        if len(text) <= _LONGEST_OUTCOME
    }

    def shows_no_service(value: object) -> bool:
        return bool(no_service[column.isin([value]).to_numpy()].mean() >= _MOST)

    if set(labels.values()) <= _YES | _NO:
        if says_gave_up:
            marked = [value for value, label in labels.items() if label in _YES]
            return [value for value in marked if _GAVE_UP.search(title) or shows_no_service(value)]
        return [value for value, label in labels.items() if says_served and label in _NO]
    return [
        value
        for value, label in labels.items()
        if (_GAVE_UP.search(label) and not re.match(r"(not|non) aban", label))
        or (_PERHAPS_GAVE_UP.search(label) and shows_no_service(value))
    ]
