"""Sets limits on what the reader takes, far above real logs and far below what would exhaust a machine."""

MAX_BYTES = 8 * 2**30  # of one table, unpacked; Posts.xml is streamed and exempt
MAX_RATIO = 500  # unpacked to packed size, counted once RATIO_FROM bytes are unpacked
RATIO_FROM = 64 * 2**20
MAX_PACKINGS = 2  # such as a tar inside a gzip
MAX_FILES = 10_000
MAX_ROWS = 200_000_000
MAX_COLUMNS = 10_000
MAX_LINE = 16 * 2**20
MAX_NESTING = 50  # of JSON and XML
MAX_CELLS = 50_000_000  # in the rectangle of one worksheet
MAX_STATIONS = 1_000  # of a network
MAX_VISITS = 10_000  # of one case
