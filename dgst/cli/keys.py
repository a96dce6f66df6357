"""A command's keys for ``--help``: each with its default, and the comment beside it in ``configs``."""

import re
from importlib import resources
from importlib.resources.abc import Traversable

import yaml

from dgst.configuration import flat_defaults

_COMMENTED = re.compile(r"^\s*(\w+):[^#\n]*#\s*(.*)$", re.MULTILINE)
_GROUP = re.compile(r"^  - (\w+): (\S+)", re.MULTILINE)
_WIDTH = 36  # of the column of keys


def key_lines(verb: str) -> list[str]:
    """Return the lines of help: the command's own keys, then each group of keys under the choices that it has."""
    folder = resources.files("dgst.configs")
    text = folder.joinpath(f"{verb}.yaml").read_text(encoding="utf-8")
    groups = dict(_GROUP.findall(text))
    defaults = flat_defaults(verb)
    comments = _comments([folder.joinpath("common.yaml"), folder.joinpath(f"{verb}.yaml")])
    ungrouped = {key: value for key, value in defaults.items() if key.partition(".")[0] not in groups}
    lines = [_line(key, value, comments) for key, value in ungrouped.items()]
    for group, chosen in groups.items():
        place = folder.joinpath(group)
        choices = sorted(file.name.removesuffix(".yaml") for file in place.iterdir() if file.is_file())
        setting = group if chosen == "null" else f"{group}={chosen}"
        lines += ["", f"  {setting:<{_WIDTH}}one of: {', '.join(choices)}"]
        files = [file for entry in place.iterdir() if entry.is_dir() for file in entry.iterdir()]
        comments = _comments([*files, place.joinpath(f"{chosen}.yaml")])
        lines += [_line(key, value, comments) for key, value in defaults.items() if key.startswith(f"{group}.")]
    return lines


def _comments(files: list[Traversable]) -> dict[str, str]:
    texts = [file.read_text(encoding="utf-8") for file in files if file.is_file()]
    return dict(pair for text in texts for pair in _COMMENTED.findall(text))


def _line(key: str, value: object, comments: dict[str, str]) -> str:
    written = yaml.safe_dump([value], default_flow_style=True, width=1000).strip()[1:-1].replace(", ", ",")
    return f"  {f'{key}={written} ':<{_WIDTH}}{comments.get(key.rpartition('.')[2], '')}".rstrip()
