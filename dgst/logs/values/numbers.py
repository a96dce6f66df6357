"""Parses numbers as people write them."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dgst.errors import InputError
from dgst.logs.options import override
from dgst.logs.table import distinct, is_text, trimmed

_NUMBER = {
    point: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}})(\{point}\d*)?|\{point}\d+)([eE][-+]?\d+)?"
    )
    for point, other in (".,", ",.")
}


def parse_numbers(column: pd.Series, decimal: str | None = None, semicolons: bool = False) -> np.ndarray:
    """Parse a column into floats, with NaN for what is missing or no finite number.

    Args:
        decimal: The decimal mark, or None to tell it from the column.
        semicolons: Whether the file was separated by semicolons, which goes with decimal commas.
    """
    if not is_text(column):
        numbers = column.to_numpy(float) if column.dtype.kind in "iufb" else np.full(len(column), np.nan)
        return np.where(np.isfinite(numbers), numbers, np.nan)
    values = trimmed(column)
    if decimal == "." or (decimal is None and not _may_be_thousands(values)):
        try:
            return parse_numbers(pd.Series(pc.cast(values, pa.float64()).to_numpy()))
        except pa.ArrowInvalid:
            pass
    codes, texts = distinct(values)
    texts = [_bare(text) for text in texts]
    point = decimal or _decimal_mark(str(column.name), texts, semicolons)
    other = "," if point == "." else "."
    numbers = np.array(
        [
            float(text.replace(other, "").replace(",", ".")) if _NUMBER[point].fullmatch(text) else np.nan
            for text in texts
        ]
    )
    return parse_numbers(pd.Series(np.append(numbers, np.nan)[codes]))


def _may_be_thousands(values: pa.ChunkedArray) -> bool:
    """Whether every point in the column is placed like that of 1.234."""
    for part in (values[:1000], values):
        pointed = part.filter(pc.match_substring(part, "."))
        if pc.all(pc.match_substring_regex(pointed, r"^-?[1-9]\d{0,2}\.\d{3}$")).as_py() is False:
            return False
    return len(pointed) > 0


def _bare(text: str) -> str:
    """Strip a number of currency signs, spreadsheet quoting and spaces between thousands."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    text = re.sub(r"""^(="|')|["%$€£¥]""", "", text).strip()
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", text)
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def _decimal_mark(name: str, texts: list[str], semicolons: bool) -> str:
    marked = [text for text in texts if "," in text or "." in text]
    fits = {point: {text for text in marked if _NUMBER[point].fullmatch(text)} for point in ".,"}
    only_point = fits["."] - fits[","]
    only_comma = fits[","] - fits["."]
    both = sorted(fits["."] & fits[","])
    if only_point or only_comma or not both:
        return "," if len(only_comma) > len(only_point) else "."
    # All that is left looks like 1,234 or 1.234. Whole numbers below 1,000 beside them suggest thousands.
    mark = "," if "," in both[0] else "."
    whole = [len(text.lstrip("-+")) for text in texts if text.lstrip("-+").isdigit()]
    thousands = bool(whole) and max(whole) <= 3
    if (mark == "." and not thousands) or (mark == "," and semicolons and not thousands):
        return mark
    if mark == "," and thousands and not semicolons:
        return "."
    raise InputError(
        f"In the column {name!r}, {both[0]!r} could have a decimal mark or a thousands separator. Set `decimal` to the "
        f"decimal mark: {override('decimal', '.')} or {override('decimal', ',')}"
    )
