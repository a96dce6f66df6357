"""The sorting of a command's words into paths, Hydra's flags and overrides, with names quoted for Hydra's grammar."""

import glob
import os
import re

from hydra.core.override_parser.types import Quote, QuotedString

from dgst.errors import InputError

_OVERRIDE = re.compile(r"([+~]{0,2})([A-Za-z_][\w.@/-]*)=(.*)", re.DOTALL | re.ASCII)
_NUMBERS = re.compile(r"-?\d[\d_.,e]*|(range|choice)\([\d_, ]*\)")
_FLAGS = {"-m", "--multirun", "--resolve", "--hydra-help"}
_FLAGS_WITH_VALUE = {"-c", "--cfg", "-p", "--package", "-cd", "--config-dir", "-cn", "--config-name", "-i", "--info"}
_DATA_TEXT = (
    "source arrival departure duration start wait date group id timezone time_format decimal until where sheet "
)
_DATA_TEXT += "encoding cache url server abandoned priority case count station stations size"
_TEXT_KEYS = {
    "out",
    "history",
    "column",
    "start",
    "schedule",
    "holidays",
    "init",
    "policy",
    "network",
    "station",
    "hours",
    *(f"data.{name}" for name in _DATA_TEXT.split()),
}
_LIST_KEYS = {"data.covariates", "data.categorical", "data.tags", "data.still_open", "models"}
# Lists of numbers or lengths. The second kind may also be one value, or a file.
_PLAIN_LISTS = {"quantiles", "hidden", "shifts"}
_PERHAPS_LISTS = {"seeds", "servers", "holidays", "trainer.devices"}
_NEVER_SWEPT = {"out", "hours", "data.where", "data.abandoned", "data.decimal", "data.time_format", "data.stations"}


def sort_words(words: list[str]) -> tuple[list[str], list[str]]:
    """Return the paths among a command's words, and the arguments for Hydra."""
    paths: list[str] = []
    flags: list[str] = []
    overrides: list[str] = []
    sweeping = bool({"-m", "--multirun"} & set(words))
    remaining = iter(words)
    for word in remaining:
        match = _OVERRIDE.fullmatch(word)
        if word == "--":
            paths += remaining
        elif word in _FLAGS or (word.startswith("--") and word.partition("=")[0] in _FLAGS_WITH_VALUE and "=" in word):
            flags.append(word)
        elif word in _FLAGS_WITH_VALUE:
            flags += [word, *filter(None, [next(remaining, None)])]
        elif match and (match[2] in _TEXT_KEYS or not (os.path.exists(word) or glob.glob(word))):
            overrides.append(f"{match[1]}{match[2]}={_value(match[2], match[3], sweeping)}")
        elif re.fullmatch(r"~[a-z][\w.]*", word) and not os.path.exists(os.path.expanduser(word)):
            overrides.append(word)
        elif word.startswith("-") and not os.path.exists(word):
            raise InputError(
                f"Unknown option {word}. Settings are written key=value, as in out=run; see `dgst --help`."
            )
        else:
            paths.append(word)
    return paths, [*flags, *overrides] if not {"-i", "--info"} & set(flags) else [*overrides, *flags]


def _value(key: str, text: str, sweeping: bool) -> str:
    if key == "servers" and os.path.isfile(text):
        return _quoted(text)
    if key in ("servers", "speed") and text.startswith("{"):  # names of stations may hold what Hydra's keys may not
        return _quoted(text)
    if key == "data.size" and _NUMBERS.fullmatch(text):  # of a synthetic log's customers, and no column
        return text
    is_bare = text != "null" and not text.startswith("[")
    has_commas = "," in text and not sweeping and not os.path.exists(text)
    if is_bare and (key in _PLAIN_LISTS or (key in _PERHAPS_LISTS and has_commas)):
        return f"[{text}]"
    if text.startswith("[") and key in ("holidays", "hours") and not os.path.exists(text):
        return text
    if text == "null" or key not in _TEXT_KEYS | _LIST_KEYS:
        return text
    if key in _LIST_KEYS:
        lists = re.split(r"(?<=\]),(?=\[)", text) if sweeping else [text]
        return ",".join(f"[{','.join(map(_quoted, _names(each)))}]" for each in lists)
    if sweeping and key not in _NEVER_SWEPT:
        return ",".join(map(_quoted, _split(text)))
    quoted = len(text) > 1 and text[0] == text[-1] in "'\"" and text[0] not in text[1:-1]
    return _quoted(text[1:-1] if quoted else text)


def _names(text: str) -> list[str]:
    return _split(text[1:-1] if text.startswith("[") and text.endswith("]") else text)


def _split(text: str) -> list[str]:
    """Split at commas that are outside quotes and brackets."""
    parts = re.findall(r"""\s*("(?:[^"\\]|\\.)*"|'[^']*'|(?:\([^)]*\)|\[[^\]]*\]|[^,])+)\s*(?:,|$)""", text)
    return [
        re.sub(r'\\(["\\])', r"\1", part[1:-1]) if len(part) > 1 and part[0] == part[-1] in "'\"" else part.strip()
        for part in parts
        if part.strip()
    ]


def literal(text: str) -> str:
    """Escape ``text`` so that OmegaConf does not interpolate it."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _quoted(text: str) -> str:
    return QuotedString(literal(text), Quote.single).with_quotes()
