"""The one reader of users' tables: CSV in any dialect, Excel workbooks and data frames.

`sheet` turns a file into rows of cells. `table` finds the header and hands out columns, which
`numbers` and `times` parse. `slots` puts rows in order of time and refuses gaps and duplicates.
"""

from controller.tables.options import DEFAULT_OPTIONS, TableOptions
from controller.tables.sheet import Sheet, Source, load_sheet
from controller.tables.table import Table, read_table

__all__ = [
    "DEFAULT_OPTIONS",
    "Sheet",
    "Source",
    "Table",
    "TableOptions",
    "load_sheet",
    "read_table",
]
