"""Reads trip records of the NYC Taxi and Limousine Commission: yellow, green and for-hire, in every layout."""

import numpy as np

from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import Options
from dgst.logs.table import Table, concatenate
from dgst.logs.values.numbers import parse_numbers

_PREFIXES = ("tpep_", "lpep_", "trip_", "")
_PICKUP = [f"{prefix}pickup_datetime" for prefix in _PREFIXES]
_DROPOFF = [f"{prefix}dropoff_datetime" for prefix in _PREFIXES]
_ZONES = ["PULocationID", "DOLocationID"]
_COORDINATES = {
    "pickup_longitude": "Start_Lon",
    "pickup_latitude": "Start_Lat",
    "dropoff_longitude": "End_Lon",
    "dropoff_latitude": "End_Lat",
}
_MARKS = (*_PICKUP[:2], *_ZONES, "mta_tax", "store_and_fwd_flag", "medallion", "dispatching_base_num", "vendor_name")


def recognise(table: Table) -> bool:
    return bool(table.find(*_PICKUP) and table.find(*_DROPOFF) and table.find(*_MARKS))


def adapt(tables: list[Table]) -> tuple[Table, FormatLayout]:
    pickup = tables[0].find(*_PICKUP)
    dropoff = tables[0].find(*_DROPOFF)
    for part in tables:
        part.frame = part.frame.rename(columns={part.find(*_PICKUP): pickup, part.find(*_DROPOFF): dropoff})
        for name, old in _COORDINATES.items():
            if column := part.find(name, old):
                degrees = parse_numbers(part.frame[column], semicolons=part.semicolons)
                part.frame[column] = part.frame[name] = np.where(degrees == 0, np.nan, degrees)  # 0 is a lost signal
    table = concatenate(tables)
    zones, coordinates = (
        [name for name in names if all(part.find(name) for part in tables)] for names in (_ZONES, _COORDINATES)
    )
    options = Options(
        arrival=pickup,
        departure=dropoff,
        categorical=zones,
        covariates=[] if zones else coordinates,
        timezone="America/New_York",
    )
    return table, FormatLayout(defaults=options, complete=True)
