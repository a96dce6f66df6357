"""Reads replies of APIs that bury their records: GraphQL's connections, and Jaeger's traces."""

from collections.abc import Iterator
from typing import Any

from dgst.logs import limits

_REPLY_KEYS = {"data", "errors", "extensions"}


def _replies(documents: list[Any]) -> list[Any]:
    """Return the pages of a reply, whether they come one after another or in one array."""
    return documents[0] if len(documents) == 1 and isinstance(documents[0], list) else documents


def spans_of_traces(documents: list[Any]) -> list[Any] | None:
    """Return the spans of Jaeger's traces, each with the name of its service, or None if there are no traces."""
    spans = []
    for reply in _replies(documents):
        if not isinstance(reply, dict):
            return None
        traces = reply.get("data", [reply])
        if not isinstance(traces, list) or not all(map(_is_trace, traces)):
            return None
        spans += [_with_service(span, trace.get("processes")) for trace in traces for span in trace["spans"]]
    return spans or None


def _is_trace(value: Any) -> bool:
    return isinstance(value, dict) and "traceID" in value and isinstance(value.get("spans"), list)


def _with_service(span: Any, processes: Any) -> Any:
    if not (isinstance(span, dict) and isinstance(processes, dict)):
        return span
    process = processes.get(str(span.get("processID")))
    return span | {"serviceName": process.get("serviceName")} if isinstance(process, dict) else span


def graphql_arrays(documents: list[Any]) -> dict[str, list[Any]]:
    """Return the records of each connection over all pages, or nothing unless every document is a GraphQL reply."""
    arrays: dict[tuple[str, ...], list[Any]] = {}
    for reply in _replies(documents):
        if not isinstance(reply, dict):
            return {}
        is_whole = reply.keys() <= _REPLY_KEYS
        connections = list(_connections(reply.get("data") if is_whole else reply, (), {}))
        # Without its envelope, a reply differs from a record in having no values of its own.
        has_values = any(isinstance(value, str) for value in reply.values())
        if has_values or not (connections or (is_whole and "errors" in reply and not reply.get("data"))):
            return {}
        for path, records in connections:
            arrays.setdefault(path, []).extend(records)
    last_names = [path[-1:] for path in arrays]
    are_distinct = len(set(last_names)) == len(last_names)
    return {".".join(path[-1:] if are_distinct else path): records for path, records in arrays.items() if records}


def failed_replies(documents: list[Any]) -> int:
    return sum(bool(reply.get("errors")) for reply in _replies(documents))


def _connections(
    value: Any, path: tuple[str, ...], labels: dict[str, Any]
) -> Iterator[tuple[tuple[str, ...], list[Any]]]:
    if len(path) > limits.MAX_NESTING:
        raise RecursionError
    if not isinstance(value, dict) or "closedAt" in value:  # a single issue is a record, whatever it holds
        return
    if "nameWithOwner" in value:
        labels = {"repository": {"nameWithOwner": value["nameWithOwner"]}}
    records = value.get("nodes", value.get("edges"))
    if isinstance(records, list) and (path or "pageInfo" in value):
        yield path, [labels | record if isinstance(record, dict) else record for record in records]
        return
    for name, inner in value.items():
        yield from _connections(inner, (*path, name), labels)
