"""Loss tables as people save them: the one reader, the columns of a table, and totals by period.

pandas and the file readers are imported inside the functions, so that `import jaxrisk` does not pay for them.
"""

from jaxrisk.tables.columns import date_spans, dates, find_column, holds_numbers, labels, numbers, place
from jaxrisk.tables.inflation import Inflation
from jaxrisk.tables.ledger import ledger
from jaxrisk.tables.periods import by_period
from jaxrisk.tables.reading import TableSource, read_table
from jaxrisk.tables.selection import Where

__all__ = [
    "Inflation",
    "TableSource",
    "Where",
    "by_period",
    "date_spans",
    "dates",
    "find_column",
    "holds_numbers",
    "labels",
    "ledger",
    "numbers",
    "place",
    "read_table",
]
