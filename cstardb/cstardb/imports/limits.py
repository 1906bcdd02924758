"""The size limits of imports, far above real use. run-files.md and tables.md in docs/reference list them."""

INPUT_MIB = 1
LOG_MIB = 1024
BINARY_MIB = 2000
TABLE_MIB = 256

FILES = 1_000_000
COLUMNS = 10_000
LINE_CHARACTERS = 1_000_000
LINES_ABOVE_HEADER = 10_000
FACTORS = 64
FACTOR_PARTS = 1000
SOURCES = 100_000
FLOW_TIMES = 100_000
TIME_SLICES = 10_000
VALENCE_FLAVOURS = 64

LARGEST_VALUE = 1e150
"""Its square is still finite."""
