"""The size limits of imports, far above real use. The pages in docs/reference list them."""

from cstardb.text import value_checks

INPUT_MIB = 1
LOG_MIB = 1024
BINARY_MIB = 2000
TABLE_MIB = 64
CORRELATOR_MIB = 1024

FILES = 1_000_000
COLUMNS = 10_000
TABLE_ROWS = 200_000
TABLE_CELLS = 2_000_000
WORKBOOK_ELEMENTS = 2_200_000
"""Of its XML. A row or a number counts as two."""
EMPTY_LINES = 2_000_000
"""Comments count too. A spreadsheet may save a million empty rows."""
NAME_CHARACTERS = value_checks.NAME_CHARACTERS
LINE_CHARACTERS = 1_000_000
LINES_ABOVE_HEADER = 10_000
FACTORS = 64
FACTOR_PARTS = 1000
SOURCES = 100_000
FLOW_TIMES = 100_000
TIME_SLICES = 10_000
CORRELATOR_VALUES = 100_000_000
VALENCE_FLAVOURS = 64

LARGEST_VALUE = 1e150
"""Its square is still finite."""
