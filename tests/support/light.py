"""Fields on which quarks can be light."""

import subprocess
import sys
from functools import cache

from cstardb_compute.schema.physics import DiracParameters
from support.fields import rough_field
from support.places import TOOLS

PLAIN = DiracParameters(qhat=4, csw_su3=1.0, csw_u1=1.0)
CRITICAL = -0.66
"""About the mass at which the gap of Q closes on `light_field`."""


@cache
def light_field():
    """Small, but long in time."""
    return rough_field((64, 8, 4, 4), 1, 0.3)


def quenched_fields(folder):
    """Two periodic 16⁴ fields at β = 6, for c_sw = 1.769. They take two minutes, unless the folder has them."""
    files = [folder / f"q16n{number}" for number in (1, 2)]
    if not all(file.exists() for file in files):
        subprocess.run(
            [sys.executable, TOOLS / "heatbath.py", folder / "q16", *map(str, (16, 16, 6.0, 11, 240, 2))],
            check=True,
        )
    return files
