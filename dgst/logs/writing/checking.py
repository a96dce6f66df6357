"""The form to write a log in, which is sure to be read back."""

import numpy as np

from dgst.errors import InputError
from dgst.logs.customers import SERVER, Customers, split_tags
from dgst.logs.options import Options
from dgst.logs.read import read
from dgst.logs.writing.form import Form

_ROWS = 400


def checked_form(log: Customers) -> Form:
    """Return the log's own form, if the options that it was read with can read that form too.

    Some exports have several records for a customer, such as a switch's events or a site's questions and answers. A
    table with a row for each is not recognised as one of those, so they get the form of ``dgst.Log.to_frame``.
    """
    original, standard = Form.of(log), Form.of(log, own=True)
    return standard if not _reads_back(original, log) and _reads_back(standard, log) else original


def _reads_back(form: Form, log: Customers) -> bool:
    part = log.thinned(_ROWS)
    rows = part.rows.assign(duration=np.where(part.is_open, np.inf, part.duration), abandoned=False)
    rows = rows.assign(
        **{name: rows[name].astype(object).map(split_tags) for name, kind in log.kinds.items() if kind == "tags"}
    )
    table = form.table(rows if SERVER in rows else rows.assign(**{SERVER: "server"}), log.clock, has_day_order=True)
    try:
        again = read(table, Options(**log.reading.options))[0]
    except InputError:
        return False
    has_same_columns = again.kinds.keys() == log.kinds.keys() and ("wait" in again.rows) == ("wait" in log.rows)
    if not has_same_columns or again.has_durations != log.has_durations:
        return False
    return not log.has_durations or bool(np.isclose(np.nanmedian(again.duration), np.nanmedian(part.duration), 0.1))
