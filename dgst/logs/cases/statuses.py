"""Tells the statuses that end a case from those that leave it in progress."""

import re

import numpy as np
import pandas as pd

from dgst.logs.table import as_text, is_missing, words

_FINAL = re.compile(
    r"\b(closed?|resolved|solved|done|completed?|finished|fixed|cancell?ed|rejected|declined|withdrawn|duplicate|"
    r"won ?t (fix|do)|delivered|fulfilled|discharged|failed|succeeded|abandoned|archived|deleted|merged|expired|"
    r"geschlossen|erledigt|gelöst|abgeschlossen|fermé|résolu|terminé|cerrado|resuelto|fechado|resolvido)\b"
)
_NOT_FINAL = re.compile(
    r"\b(new|open|reopened|active|assigned|progress|pending|waiting|awaiting|hold|queued|running|to ?do|backlog|not|"
    r"neu|offen|bearbeitung|nouveau|ouvert|cours|attente|nuevo|abierto|pendiente)\b"
)


def unfinished_statuses(statuses: pd.Series, is_last: np.ndarray) -> list[object]:
    """Return the statuses that end no case, judged by their words or else by most cases moving on from them."""
    known = ~is_missing(statuses)
    ends_share = pd.Series(is_last[known]).groupby(statuses[known].to_numpy()).mean()
    unfinished = []
    for value, text in zip(ends_share.index, as_text(ends_share.index), strict=True):
        phrase = " ".join(words(text))
        if _NOT_FINAL.search(phrase) or (not _FINAL.search(phrase) and ends_share[value] < 0.5):
            unfinished.append(value)
    return unfinished
