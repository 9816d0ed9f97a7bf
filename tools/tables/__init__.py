"""One reader for users' tables, as people really save them."""

# What is not in __all__ serves the commands, and is not public.
from packhal.tools.tables.cell_log import open_cell_log, read_cell_log
from packhal.tools.tables.cell_log import open_pack_log as open_pack_log
from packhal.tools.tables.columns import Column as Column
from packhal.tools.tables.columns import TableOptions
from packhal.tools.tables.curves import read_shunt_table, read_thermistor_table
from packhal.tools.tables.reader import Table as Table
from packhal.tools.tables.reader import open_table as open_table

__all__ = [
    "TableOptions",
    "open_cell_log",
    "read_cell_log",
    "read_shunt_table",
    "read_thermistor_table",
]
