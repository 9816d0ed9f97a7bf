"""What the tools know of each board. A folder is a board, and the files are what boards share."""

BUILT_IN_BOARDS = (
    "tida00449",
    "tida00449_uart",
    "tipd201",
    "tida03050",
    "tida01513",
    "ads7950",
    "ads1259",
    "lmt01",
)
"""Each is a folder here that defines `BOARD`, and a table of the rig file."""
