"""Reads event logs in XES. Each event is a row, and the attributes of its trace are the columns case:NAME."""

from typing import Any

_CASE = "case:concept:name"


class Events:
    """A collector of rows from XES elements. Attributes of attributes, and of the log, are passed over."""

    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self.lines: list[int] = []
        self.empty_traces: list[int] = []
        self.loose_events: list[int] = []
        self._trace: dict[str, str] = {}
        self._trace_line = 0
        self._events: list[dict[str, str]] = []
        self._cases: set[str] = set()

    def enter(self, path: list[str], attributes: dict[str, str], line: int) -> None:
        """Take in an opening element. ``path`` lists the open elements below the root, ending with this one."""
        if path == ["trace"]:
            self._trace = {}
            self._trace_line = line
        elif path == ["trace", "event"]:
            self._events.append({})
            self.lines.append(line)
        elif path[-1:] == ["event"]:
            self.loose_events.append(line)
        elif "key" in attributes and "value" in attributes:
            if path[:-1] == ["trace", "event"]:
                self._events[-1][attributes["key"]] = attributes["value"]
            elif path[:-1] == ["trace"]:
                self._trace[f"case:{attributes['key']}"] = attributes["value"]

    def leave(self, path: list[str]) -> None:
        if path != ["trace"]:
            return
        if not self._events:
            self.empty_traces.append(self._trace_line)
        case = self._trace.get(_CASE, "trace")
        # Every trace is a case, also if it has no name or that of another.
        if case in self._cases or _CASE not in self._trace:
            case = f"{case} ({len(self._cases) + 1})"
        self._cases.add(case)
        self.rows += [{_CASE: case} | event | self._trace | {_CASE: case} for event in self._events]
        self._events = []
