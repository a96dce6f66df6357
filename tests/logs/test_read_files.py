"""Files as they are saved: containers, encodings, dialects and limits."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import dgst
from dgst.logs import limits

HEADER = "id,opened,closed,kind"
ROWS = [
    "1,2024-03-14 09:00:00,2024-03-14 09:01:30,café",
    "2,2024-03-14 09:05:00,,tea",
    "3,2024-03-15 23:59:00,2024-03-16 00:09:00,tea",
]
CSV = "\n".join([HEADER, *ROWS]) + "\n"
FRAME = pd.read_csv(io.StringIO(CSV), parse_dates=["opened", "closed"])
RECORDS = json.loads(FRAME.to_json(orient="records", date_format="iso"))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return dgst.read_log(tmp_path / "log", **options)

    return read


def check(log):
    frame = log.to_frame()
    assert frame["arrival"].dt.tz_localize(None).tolist() == FRAME["opened"].tolist()
    np.testing.assert_array_equal(frame["duration"], [90, np.nan, 600])
    assert frame["kind"].tolist() == ["café", "tea", "tea"] and not log.reading.set_aside


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred():
    buffer, entry = io.BytesIO(), tarfile.TarInfo("log.csv")
    entry.size = len(CSV.encode())
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(entry, io.BytesIO(CSV.encode()))
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


CELLS = [list(FRAME.columns), *FRAME.astype(object).where(FRAME.notna(), None).to_numpy().tolist()]
SAVED = {
    **{encoding: CSV.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{f"separated by {mark!r}": CSV.replace(",", mark) for mark in (";", "\t", "|", ", ")},
    **{f"lines end {end!r}": CSV.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n")},
    "declared separator": "sep=;\n" + CSV.replace(",", ";"),
    "quoted and padded": "\n".join(", ".join(f'"{cell}"' for cell in line.split(",")) for line in [HEADER, *ROWS]),
    "header case": CSV.replace(HEADER, " ID , OPENED,Closed ,  Kind"),
    "titles": "Calls, March, all sites\nExported:,2024-04-01 10:00\n,,,\n\n" + CSV,
    "totals": CSV + "Total,,,3\n\nPrinted by the night shift\n",
    "repeated header": "\n".join([HEADER, ROWS[2], HEADER, ROWS[1], ROWS[0]]),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zstd": pa.compress(CSV.encode(), "zstd", asbytes=True),
    "tar": tarred(),
    "zip": zipped(a=f"{HEADER}\n{ROWS[0]}", b="\n".join([HEADER.upper(), *ROWS[1:]]), README="Hello"),
    "parquet": FRAME.to_parquet(),
    **{
        f"json {orient}": FRAME.to_json(orient=orient, date_format="iso")
        for orient in ("records", "columns", "split", "index", "table")
    },
    "json lines": FRAME.to_json(orient="records", lines=True, date_format="iso"),
    "json pages": json.dumps(RECORDS[:2], indent=1) + json.dumps(RECORDS[2:]),
    "json wrapped": json.dumps({"count": 3, "result": {"calls": RECORDS}}).encode("utf-16"),
    "xlsx": workbook(about=[["Calls in March"]], calls=[["Calls"], [], *CELLS, ["Total", None, None, 3]]),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_form_reads_the_same(read, name):
    check(read(SAVED[name], categorical=["kind"]))


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "Срочный вызов мастера"), ("cp932", "お問い合わせの電話です")]
)
def test_another_script_s_code_page_is_found_with_a_warning(read, caplog, encoding, word):
    log = read(CSV.replace("café", word).encode(encoding), categorical=["kind"])
    assert log.to_frame()["kind"][0] == word and "`encoding`" in caplog.text


def test_one_stray_byte_does_not_spoil_the_other_letters(read):
    content = (CSV + "4,2024-03-17 09:00:00,,ééééé").encode() + b"\xff\n"
    assert read(content, categorical=["kind"]).to_frame()["kind"][0] == "café"


def test_several_files_by_list_glob_or_folder(tmp_path):
    FRAME[:1].to_parquet(tmp_path / "a [1].parquet")
    FRAME[1:].rename(columns=str.title).to_csv(tmp_path / "b.csv", index=False)
    for source in (tmp_path, tmp_path / "*", [tmp_path / "b.csv", tmp_path / "a [1].parquet", tmp_path / "b.csv"]):
        check(dgst.read_log(source, categorical=["kind"]))
    FRAME.drop(columns="closed").to_csv(tmp_path / "c.csv", index=False)
    with pytest.raises(dgst.InputError, match=r"c\.csv has no column 'closed'"):
        dgst.read_log(tmp_path)


def test_line_numbers_count_titles_blanks_and_line_breaks_in_cells(read):
    good = [ROWS[0]] * 12
    lines = [
        "Title",
        "",
        HEADER,
        ROWS[0].replace("café", '"two\nlines"'),
        "",
        "5,soon,,tea",
        "6,2024-03-14 09:05:00",
        *good,
    ]
    aside = read("\n".join(lines)).reading.set_aside
    assert aside["unreadable arrival"]["examples"] == ["line 7 ('soon')"]
    assert aside["wrong number of fields"]["examples"][0].startswith("line 8")


def test_rows_that_omit_trailing_empty_cells_are_kept(read):
    log = read("opened,closed,note\n1,2,a\n2,4\n3,6\n")
    assert log.to_frame()["duration"].tolist() == [1, 2, 3]


def test_an_error_cell_is_not_an_open_row(read):
    log = read(workbook(calls=[*CELLS, [4, FRAME["opened"][0], "#VALUE!", "tea"]]))
    assert log.reading.set_aside["unreadable departure"]["examples"] == ["row 5 ('#VALUE!')"]


def test_a_broken_json_line_is_counted(read):
    log = read("\n".join([*map(json.dumps, RECORDS), '{"id": 4, "ope']))
    assert len(log) == 3 and log.reading.set_aside == {"line is not JSON": {"count": 1, "examples": ["line 4"]}}


def test_two_sheets_of_logs_need_a_choice(read):
    content = workbook(march=CELLS, april=CELLS[:1] + CELLS[1:] * 2)
    with pytest.raises(dgst.InputError, match=r"data\.sheet=april"):
        read(content)
    assert len(read(content, sheet="April")) == 6


def far_cell():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(buffer)
    return buffer.getvalue()


REFUSED = {
    "unpacks to more than": lambda: gzip.compress(b"1,2\n" * 20_000_000),
    "packed more than": lambda: gzip.compress(gzip.compress(gzip.compress(CSV.encode()))),
    "nested deeper": lambda: '[{"a":' * 100_000,
    "line longer": lambda: "a," * (limits.MAX_LINE + 9),
    "columns, which is past": lambda: ",".join(f"c{n}" for n in range(limits.MAX_COLUMNS + 1)) + "\n",
    "spans more than": far_cell,
    "DOCTYPE": lambda: '<?xml version="1.0"?><!DOCTYPE posts [<!ENTITY a "b">]><posts><row PostTypeId="&a;"/></posts>',
    "cut short": lambda: gzip.compress(CSV.encode())[:-20],
    "not a whole parquet": lambda: FRAME.to_parquet()[:-30],
    "not valid JSON": lambda: json.dumps(RECORDS)[:-9],
    "not a table": lambda: bytes(range(256)) * 9,
    "quote on line 2": lambda: CSV.replace("café", '"café') + "\n".join(ROWS),
    "3 names, but its rows have 4": lambda: CSV.replace("id,", ""),
}


@pytest.mark.slow
@pytest.mark.parametrize("message", REFUSED)
def test_a_damaged_or_excessive_file_is_refused(read, message):
    with pytest.raises(dgst.InputError, match=message):
        read(REFUSED[message]())
