"""All that is learned from a log: demand, the system, routes, and the saved form."""

from dgst.utils.lazy import lazy_names

__getattr__ = lazy_names(__name__, {"Model": "..api"})  # where releases up to format 4 defined it
