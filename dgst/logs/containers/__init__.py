"""Reads the bytes of a file into a table. The kind of file is told from its content, never from its name."""

import io
import re

import pyarrow as pa
import pyarrow.parquet as pq

from dgst.errors import InputError
from dgst.logs import limits
from dgst.logs.containers.delimited import read_delimited
from dgst.logs.containers.encoding import to_utf8
from dgst.logs.containers.records import read_json
from dgst.logs.containers.sources import read_all
from dgst.logs.containers.workbook import read_workbook
from dgst.logs.containers.xml_rows import read_xml
from dgst.logs.options import Options
from dgst.logs.table import Table, from_frame

CONTAINERS = ("csv", "tsv", "parquet", "json", "jsonl", "xlsx", "xml", "xes")


def read_table(name: str, stream: io.BufferedReader, options: Options) -> Table:
    head = stream.peek(4096)[:4096]
    kind = options.format if options.format in CONTAINERS else _kind(head)
    if kind in ("xml", "xes"):
        return read_xml(name, stream, options.sheet)
    if kind == "html":
        raise InputError(f"{name} is a web page in HTML. If it shows a table, open it in Excel and save it as .xlsx.")
    data = read_all(name, stream)
    if kind == "parquet":
        return _read_parquet(name, data)
    if kind == "xlsx":
        return read_workbook(name, data, options.sheet)
    data, note = to_utf8(name, data, options.encoding)
    if not data or data.isspace():
        raise InputError(f"{name} is empty.")
    table = read_json(name, data, options.sheet) if kind in ("json", "jsonl") else read_delimited(name, data)
    if note:
        table.warn(note)
    return table


def _kind(head: bytes) -> str:
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "xlsx"
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if re.match(rb"(<\?xml[^>]*>\s*)?<(!doctype\s+html|html|head|meta|body|table|style|div)[\s>]", text, re.IGNORECASE):
        return "html"
    if re.match(rb"<(\?xml|\?mso|!|posts|(\w+:)?(log|workbook)[\s>])", text, re.IGNORECASE):
        return "xml"
    return "json" if re.match(rb'((//|```).*\s*)?(\{\s*["}]|\[\s*[\[\]{])', text) else "csv"


def _read_parquet(name: str, data: bytes) -> Table:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        if (
            file.metadata.num_rows > limits.MAX_ROWS
            or sum(group.total_byte_size for group in groups) > limits.MAX_BYTES
        ):
            raise InputError(
                f"{name} is past the limits of {limits.MAX_ROWS:,} rows and {limits.MAX_BYTES // 2**30} GiB unpacked."
            )
        return from_frame(file.read().flatten().to_pandas(split_blocks=True, self_destruct=True), name)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a whole parquet file: {error}") from error
