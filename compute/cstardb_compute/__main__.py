"""mpiexec -n N python -m cstardb_compute JOB_FOLDER"""

import sys
from pathlib import Path

from cstardb_compute.worker import main

if len(sys.argv) != 2:
    sys.exit(f"usage: {__doc__}")
main(Path(sys.argv[1]))
