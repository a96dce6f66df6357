"""Evaluates the `where` option, a small language of comparisons. It is interpreted, never run as code."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.table import MISSING, Table, as_text, is_missing, is_text
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.timeline import Timeline, looks_numeric
from dgst.logs.values.times import parse_times

_Compare = Callable[[Any, Any], Any]
_ORDERINGS: dict[type, _Compare] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
_SIGNS = {"=": ast.Eq, "==": ast.Eq, "!=": ast.NotEq, "<": ast.Lt, "<=": ast.LtE, ">": ast.Gt, ">=": ast.GtE}
_SIMPLE = re.compile(r"""\s*([^=!<>`]+?)\s*(==|=|!=|<=|>=|<|>)\s*("[^"]*"|'[^']*'|[^=<>"']*?)\s*""")
_TOKEN = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`|(?<![=!<>])(=)(?!=)|(&+|\bAND\b)|(\|+|\bOR\b)""")
_TRUE = {"1", "1.0", "true", "t", "yes", "y"}
_FALSE = {"0", "0.0", "false", "f", "no", "n"}


def names_a_column(table: Table, condition: Any) -> bool:
    """Whether a condition speaks of any column of ``table``."""
    text = " ".join(map(str, condition)) if isinstance(condition, Mapping) else str(condition or "")
    return any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text, re.IGNORECASE) for name in table.columns)


class Where:
    """An interpreter of conditions on a table's columns, or on the parsed ``arrival``, ``duration`` and ``wait``."""

    def __init__(self, table: Table, timeline: Timeline, parsed: dict[str, np.ndarray]) -> None:
        self.table = table
        self.timeline = timeline
        self.parsed = parsed
        self.quoted: dict[str, str] = {}

    def select(self, condition: Any) -> np.ndarray:
        if isinstance(condition, Mapping):
            masks = [self._compare(str(name), ast.Eq, value) for name, value in condition.items()]
            return reduce(operator.and_, masks, np.ones(len(self.table), bool))
        simple = _SIMPLE.fullmatch(condition) if isinstance(condition, str) else None
        if simple and self._is_column(simple[1]) and not self._is_column(simple[3]) and "[" not in simple[3][:1]:
            return self._compare(simple[1], _SIGNS[simple[2]], simple[3].strip("\"'"))
        try:
            return self._evaluate(ast.parse(_TOKEN.sub(self._rewrite, condition).strip(), mode="eval").body)
        except InputError:
            raise
        except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
            raise InputError(
                f"Cannot read `where` {condition!r:.200}. Compare columns with values, as in "
                "\"status == 'done' and `Call Type` in ['A', 'B'] and size > 3\"."
            ) from error

    def select_abandoned(self, condition: Any) -> np.ndarray:
        """Mark the rows that the option `abandoned` selects: by a condition, or by a column of true and false."""
        try:
            if not (isinstance(condition, str) and (name := self.table.find(condition))):
                return self.select(condition)
        except InputError as error:
            raise InputError(str(error).replace("`where`", "`abandoned`")) from error
        flags = as_text(self.table.frame[name]).str.strip().str.lower().mask(is_missing(self.table.frame[name]), "no")
        if len(odd := flags[~flags.isin(_TRUE | _FALSE)]):
            raise InputError(
                f"`abandoned` names the column {name!r}, which holds {odd.iloc[0]!r} and not only true and false. "
                f"Say which value means it, as in \"{name} == '{odd.iloc[0]}'\"."
            )
        return flags.isin(_TRUE).to_numpy()

    def _rewrite(self, token: re.Match[str]) -> str:
        if token[2] is not None:
            self.quoted[f"_{len(self.quoted)}_"] = token[2]
            return f" _{len(self.quoted) - 1}_ "
        return token[1] or ("==" if token[3] else " and " if token[4] else " or ")

    def _is_column(self, name: str) -> bool:
        return name in self.parsed or (name[:1] not in "\"'" and self.table.find(name) is not None)

    def _evaluate(self, node: ast.expr) -> np.ndarray:
        if isinstance(node, ast.BoolOp):
            return reduce(
                operator.and_ if isinstance(node.op, ast.And) else operator.or_, map(self._evaluate, node.values)
            )
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
            return ~self._evaluate(node.operand)
        if not isinstance(node, ast.Compare):
            raise ValueError
        masks = []
        for left, sign, right in zip([node.left, *node.comparators], node.ops, node.comparators, strict=False):
            kind: type = type(sign)
            if not isinstance(left, ast.Name):
                left, right, kind = right, left, _MIRRORED.get(kind, kind)
            if not isinstance(left, ast.Name):
                raise ValueError
            name = self.quoted.get(left.id, left.id)
            if isinstance(right, ast.Name) and self._is_column(other := self.quoted.get(right.id, right.id)):
                masks.append(self._compare_columns(name, kind, other))
            else:
                masks.append(self._compare(name, kind, self._value(right)))
        return reduce(operator.and_, masks)

    def _value(self, node: ast.expr) -> Any:
        if isinstance(node, ast.List | ast.Tuple | ast.Set):
            return [self._value(item) for item in node.elts]
        return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)

    def _column(self, name: str) -> pd.Series:
        if name in self.parsed:
            return pd.Series(self.parsed[name])
        return self.table.frame[self.table.require(name, "where")]

    def _quantities(self, name: str) -> tuple[np.ndarray, bool]:
        """Return a column as numbers, and whether they are moments."""
        column = self._column(name)
        timeline = self.timeline
        if name in self.parsed:
            return self.parsed[name], name == "arrival"
        for role, seconds in timeline.seconds.items():
            if timeline.roles[role] == column.name and timeline.clock.dated and not looks_numeric(column):
                return seconds, True
        if looks_numeric(column):
            return parse_numbers(column, timeline.options.decimal, self.table.semicolons), False
        times = parse_times(column)
        if not times.readable.any() or times.clock_only or (timeline.order == "any" and "any" not in times.wall):
            raise InputError(f"`where` can only put numbers and dates in order, and {name!r} holds neither plainly.")
        return timeline.instants(times, timeline.order), True

    def _compare_columns(self, name: str, sign: type, other: str) -> np.ndarray:
        if sign in _ORDERINGS:
            return _ORDERINGS[sign](self._quantities(name)[0], self._quantities(other)[0])
        same = (as_text(self._column(name)).str.strip() == as_text(self._column(other)).str.strip()).to_numpy()
        return same if sign is ast.Eq else ~same

    def _compare(self, name: str, sign: type, value: Any) -> np.ndarray:
        if sign in _ORDERINGS:
            quantities, moments = self._quantities(name)
            bound = self.timeline.moment("where", value) if moments else parse_numbers(as_text([value]), ".")[0]
            if np.isnan(bound):
                raise InputError(f"`where` compares the numbers in {name!r} with {value!r}, which is no number.")
            return _ORDERINGS[sign](quantities, bound)
        column = self._column(name)
        wanted = as_text(value if isinstance(value, list | tuple | set) else [value]).fillna("")
        if column.dtype.kind == "b":
            truths = [text in _TRUE for text in wanted.str.lower() if text in _TRUE | _FALSE]
            same = column.isin(truths).to_numpy()
        elif is_text(column) and not looks_numeric(column):
            booleans = wanted[wanted.str.lower().isin(["true", "false"])].str.lower()
            text = column.str.strip()
            same = (text.isin(wanted) | text.str.lower().isin(booleans)).to_numpy()
        else:
            quantities, moments = self._quantities(name)
            present = wanted[~wanted.isin(MISSING)]
            values = (
                [self.timeline.moment("where", cell) for cell in present] if moments else parse_numbers(present, ".")
            )
            same = np.isin(quantities, values) | (column.isin(present).to_numpy() if is_text(column) else False)
        if wanted.isin(["", "null"]).any():
            same = same | is_missing(column)
        return same if sign in (ast.Eq, ast.In, ast.Is) else ~same
