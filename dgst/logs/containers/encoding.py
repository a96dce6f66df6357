"""Converts text in any encoding to UTF-8."""

import codecs
import re

from dgst.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5", "koi8_r", "cp1252"]


def to_utf8(name: str, data: bytes, encoding: str | None) -> tuple[bytes, str | None]:
    """Return ``data`` as UTF-8, and a note if its encoding had to be guessed."""
    note = None
    encoding = encoding or next((codec for mark, codec in _MARKS if data.startswith(mark)), None) or _wide(data[:4096])
    if encoding is None and not data.isascii() and not _is_utf8(data):
        text = data.decode(errors="replace")
        if (broken := text.count("\ufffd")) < len(re.findall(r"[^\0-\x7f]", text[: 2**20])) / 5:
            return to_utf8(name, text.encode(), None)[0], f"{broken:,} bytes are not UTF-8 and were replaced by \ufffd."
        encoding = _code_page(data)
        note = f"The text is not UTF-8 and was read as {encoding}. If names look wrong, set `encoding`."
    if encoding is not None:
        try:
            data = data.decode(str(encoding)).lstrip("\ufeff").encode()
        except LookupError as error:
            raise InputError(f"Unknown `encoding` {encoding!r}. Use a name such as utf-8 or cp1252.") from error
        except UnicodeError as error:
            raise InputError(f"{name} is not {encoding} text ({error}). Set `encoding` to what it is.") from error
    if data.endswith((b"\x1a", b"\0")):
        data = data.rstrip(b"\x1a\0")
    if len(re.findall(rb"[\0-\x08\x0e-\x1a]", data[:4096])) > 4:
        raise InputError(f"{name} is not a table. dgst reads CSV, TSV, parquet, JSON, JSONL, xlsx, XES and Posts.xml.")
    return data, note


def _wide(head: bytes) -> str | None:
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_utf8(data: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    view = memoryview(data)
    try:
        for start in range(0, len(data), 2**24):
            decoder.decode(view[start : start + 2**24], final=start + 2**24 >= len(data))
    except UnicodeDecodeError:
        return False
    return True


def _code_page(data: bytes) -> str:
    first = next(re.finditer(rb"[\x80-\xff]", data)).start()
    lines = data[data.rfind(b"\n", 0, first) + 1 :][: 2**20].splitlines()
    sample = b"\n".join([line for line in lines if not line.isascii()][:500])
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    # Accents come one or two at a time. Statistical detection is only reliable on whole words of another script.
    leads = len(re.findall(rb"[\x81-\x90]", sample))  # common in Shift JIS, and rare in Western text
    if runs and (sum(runs) / len(runs) > 1.8 or leads > max(0.3 * sum(runs), 3 * sample.count(b"\x80"), 3)):
        import charset_normalizer

        if best := charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", data) else "cp1252"
