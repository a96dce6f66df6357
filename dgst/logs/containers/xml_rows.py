"""Posts.xml of a Stack Exchange dump, streamed: the posts' text is never kept."""

from typing import IO, Any
from xml.parsers import expat

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs import limits
from dgst.logs.table import Table

_KEPT = ["Id", "PostTypeId", "AcceptedAnswerId", "CreationDate", "Tags", "OwnerUserId", "Score"]


def read_xml(name: str, stream: IO[bytes]) -> Table:
    parser = expat.ParserCreate()
    rows: list[list[Any]] = []
    depth = 0

    def enter(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > limits.MAX_NESTING:
            raise InputError(f"{name} is nested deeper than the limit of {limits.MAX_NESTING} levels.")
        if tag == "row" and "PostTypeId" in attributes:
            rows.append([*map(attributes.get, _KEPT), parser.CurrentLineNumber])

    def leave(tag: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse(*_: Any) -> None:
        raise InputError(f"{name} has a DOCTYPE, which may define entities and is never read. Posts.xml has none.")

    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    parser.StartDoctypeDeclHandler = refuse
    frames = []
    fed = 0
    try:
        while True:
            piece = stream.read(limits.MAX_LINE // 2)
            parser.Parse(piece, not piece)
            fed += len(piece)
            if fed - parser.CurrentByteIndex > limits.MAX_LINE:
                raise InputError(f"{name} has an element longer than the limit of {limits.MAX_LINE // 2**20} MiB.")
            if rows:
                frames.append(pd.DataFrame(rows, columns=[*_KEPT, "line"]).astype(dict.fromkeys(_KEPT, "str")))
                rows.clear()
            if not piece:
                break
    except (expat.ExpatError, LookupError) as error:
        raise InputError(f"{name} is not well-formed XML: {error}.") from error
    if not frames:
        raise InputError(f"{name} has no posts. The only XML that dgst reads is Posts.xml of a Stack Exchange dump.")
    frame = pd.concat(frames, ignore_index=True)
    return Table(frame[_KEPT], frame["line"].to_numpy(np.int64), [name])
