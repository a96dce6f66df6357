"""Reads the lines of the Standard Workload Format: comments after a semicolon, and 18 numbers for each job."""

import re

EXTRA_FIELDS = "extra fields"
_STANDARD = 18
_STATUS = 10  # the place of that field
_STATUSES = {"-1", "0", "1", "2", "3", "4", "5"}
_ROW = re.compile(r"\s*(-?[\d.]+\s+){17}-?[\d.]+(\s.*)?")


def comments_of(lines: list[str]) -> list[str]:
    return [line for line in lines if line.lstrip().startswith(";")]


def _jobs(lines: list[str]) -> list[str]:
    return [line for line in lines if line.strip() and not line.lstrip().startswith(";")]


def is_workload(lines: list[str]) -> bool:
    jobs = _jobs(lines)
    if not jobs or not _ROW.fullmatch(jobs[0]):
        return False
    rows = [job.split() for job in jobs if _ROW.fullmatch(job)]
    if len(rows[0]) == _STANDARD:
        return True
    # Any wide table of numbers begins like this, so it must also have statuses, and job numbers that count up.
    numbers = [int(row[0]) for row in rows if row[0].isdigit()]
    is_numbered = len(numbers) == len(rows) and (numbers == sorted(numbers) or any("-1" in row for row in rows))
    return is_numbered and all(row[_STATUS] in _STATUSES for row in rows)


def has_extra_fields(lines: list[str]) -> bool:
    return any(len(job.split()) > _STANDARD for job in _jobs(lines))


def join_extra_fields(tabbed: bytes) -> bytes:
    """Give each job one more field, which holds however many it has beyond the standard ones."""

    def joined(line: bytes) -> bytes:
        fields = line.split(b"\t")
        if len(fields) < _STANDARD:
            return line
        return b"\t".join([*fields[:_STANDARD], b" ".join(fields[_STANDARD:]).replace(b'"', b"")])

    return b"\n".join(map(joined, tabbed.split(b"\n")))
