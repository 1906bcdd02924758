"""Where the reference data and the tools that go with them are."""

import os
from pathlib import Path

REFERENCE = Path(
    os.environ.get("CSTARDB_REFERENCE", Path(__file__).parents[3] / "shared" / "reference")
).resolve()
TOOLS = REFERENCE.parent / "tools"
