"""Recognises known formats from their content.

Each module has ``recognise(table)``, and ``adapt(tables)``, which joins the files and returns them with a layout.
"""

from dgst.errors import InputError
from dgst.logs.containers import CONTAINERS
from dgst.logs.formats import (
    access,
    actions,
    amazon_connect,
    asterisk,
    bank,
    easytpp,
    flights,
    github,
    jaeger,
    own,
    slurm,
    stackexchange,
    taxi,
    workload,
)
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.table import Table, concatenate, key

FORMATS = {
    "dgst": own,
    "taxi": taxi,
    "github": github,
    "stackexchange": stackexchange,
    "swf": workload,
    "slurm": slurm,
    "bank": bank,
    "flights": flights,
    "asterisk": asterisk,
    "amazon_connect": amazon_connect,
    "actions": actions,
    "jaeger": jaeger,
    "access": access,
    "easytpp": easytpp,
}


def check_format(name: str | None) -> None:
    if name is not None and name not in (known := ["table", *FORMATS, *CONTAINERS]):
        raise InputError(f"Unknown `format` {name!r}. Choose from: {', '.join(known)}.")


def interpret(tables: list[Table], name: str | None) -> tuple[Table, FormatLayout]:
    if name in FORMATS:
        for table in tables:
            if not FORMATS[name].recognise(table):
                raise InputError(f"{table.source} lacks the columns of the `format` {name}. Leave `format` out.")
    for format_name, module in FORMATS.items():
        if name in (format_name, None, *CONTAINERS) and all(map(module.recognise, tables)):
            table, layout = module.adapt(tables)
            layout.name = format_name
            if module is not own:  # whose covariates are whatever its writer chose
                table.foreknown = set(map(key, layout.defaults.covariate_names))
            return table, layout
    return concatenate(tables), FormatLayout()
