"""Random logs, written in random dialects and read back."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dgst

TIMES = ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M:%S"]
TIMES += ["%d %b %Y %H:%M:%S", "%B %d, %Y %I:%M:%S %p", "epoch", "epoch_ms", "excel"]
NAMES = [("opened", "closed"), (" Start Time", "END TIME "), ("createdAt", "resolvedAt"), ("check_in", "check_out")]


def write_time(stamp, form, decimal):
    seconds = stamp.timestamp()
    numbers = {
        "epoch": f"{seconds:.0f}",
        "epoch_ms": f"{seconds * 1000:.0f}",
        "excel": f"{seconds / 86400 + 25569:.10f}",
    }
    return numbers[form].replace(".", decimal) if form in numbers else stamp.strftime(form)


def write_duration(seconds, form, decimal):
    hours, minutes = seconds // 3600, seconds // 60 % 60
    return {
        "duration": f"{hours}:{minutes:02}:{seconds % 60:02}",
        "elapsed": f"{hours}h {minutes}m {seconds % 60}s",
        "Duration (min)": f"{seconds / 60:.8f}".replace(".", decimal),
    }[form]


@pytest.mark.slow
@settings(max_examples=250, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 10**6),
    count=st.integers(3, 40),
    span=st.sampled_from([3600, 5 * 86400, 90 * 86400]),
    form=st.sampled_from(TIMES),
    names=st.sampled_from(NAMES),
    ending=st.sampled_from([None, None, "duration", "elapsed", "Duration (min)"]),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    newline=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    missing=st.sampled_from(["", "NA", "null", "-"]),
    extras=st.sets(st.sampled_from(["title", "blank", "total", "gzip"])),
)
def test_a_log_reads_back(
    tmp_path_factory,
    seed,
    count,
    span,
    form,
    names,
    ending,
    delimiter,
    decimal,
    quoting,
    newline,
    encoding,
    missing,
    extras,
):
    rng = np.random.default_rng(seed)
    opened = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(3e7) + rng.integers(0, span, count), "s")
    seconds, is_open = rng.integers(0, 200_000, count), (rng.random(count) < 0.2) & (np.arange(count) > 0)
    kinds, sizes = rng.choice(["café", 'a "b", c; d', "two\nlines"], count), rng.integers(0, 10**5, count) / 100
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=newline)
    writer.writerows([["Monthly report"], []] * ("title" in extras))
    writer.writerow(["kind", names[0], ending or names[1], "size"])
    for start, length, unseen, kind, size in zip(opened, seconds, is_open, kinds, sizes, strict=True):
        end = (
            write_duration(length, ending, decimal)
            if ending
            else write_time(start + pd.Timedelta(seconds=length), form, decimal)
        )
        writer.writerow(
            [kind, write_time(start, form, decimal), missing if unseen else end, f"{size:.2f}".replace(".", decimal)]
        )
        writer.writerows([[]] * ("blank" in extras and rng.random() < 0.2))
    writer.writerows([["Total", "", "", "12"]] * ("total" in extras))
    content = text.getvalue().encode(encoding)
    path = tmp_path_factory.getbasetemp() / "dialect"
    path.write_bytes(gzip.compress(content) if "gzip" in extras else content)

    dayfirst = form.startswith("%d")
    try:
        log = dgst.read_log(path, covariates=["kind", "size"])
    except dgst.InputError as error:
        assert "dayfirst" in str(error) and opened.day.max() <= 12
        log = dgst.read_log(path, covariates=["kind", "size"], dayfirst=dayfirst)
    if any("only the calendar date" in note for note in log.reading.notes):
        log = dgst.read_log(path, covariates=["kind", "size"], dayfirst=dayfirst)
    found, order = log.to_frame(), np.argsort(opened, kind="stable")
    assert found["arrival"].dt.tz_localize(None).tolist() == opened[order].tolist()
    np.testing.assert_allclose(found["duration"], np.where(is_open, np.nan, seconds)[order], atol=1e-5)
    assert found["kind"].tolist() == kinds[order].tolist() and found["size"].tolist() == sizes[order].tolist()
