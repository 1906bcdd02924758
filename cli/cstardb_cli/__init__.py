"""The command line. Each command parses, calls the API of `cstardb` and prints."""

import atexit
import gc

# Imports and long answers make objects by the hundred thousand. To search them for cycles after
# every 700, and once more at the exit, would take a good part of a command's time.
gc.set_threshold(200_000)
atexit.register(gc.freeze)
