"""Which program wrote a log or read an input."""

import re
from collections.abc import Sequence

from cstardb.errors import CstardbError
from cstardb.imports.openqcd.log import PROGRAM, SMD_SCHEDULE
from cstardb.imports.openqcd.parameters import Parameters, Sections

_VERSION = re.compile(r"(openQ[*x]D|openQCD)-?(\d+)\.(\d+)", re.IGNORECASE)
_KNOWN = re.compile(r"(openQCD-?[12]|openQ[*x]D-?1)(\.\d+)+|openQCD-FASTSUM .*", re.IGNORECASE)
_OLDEST = {True: (1, 0), False: (1, 6)}


def program_of(sources: Sequence[Sections]) -> tuple[bool, tuple[int, int] | None] | None:
    """Whether it is openQ*D, and the version if a log tells it. None if nothing does either."""
    p = Parameters(sources)
    for words, place in p.entries(PROGRAM, "version"):
        if match := _VERSION.search(words[0]):
            is_openqxd, version = match[1].lower() != "openqcd", (int(match[2]), int(match[3]))
            if version < _OLDEST[is_openqxd]:
                raise CstardbError(
                    f"{place}: {words[0]} is older than openQ*D 1.0 and openQCD 1.6, which can be read"
                )
            return is_openqxd, version
    if any(map(p.has, ("SU(3) action", "U(1) action", "Flavour 0", "Field parameters", "Gauge group"))):
        return True, None
    return (False, None) if any(map(p.has, ("Lattice parameters", "Dirac operator"))) else None


def is_known(version: str) -> bool:
    """Any addition to a release's name marks a changed program."""
    return bool(_KNOWN.fullmatch(version))


def spelled_as_hmc(source: Sections, logs: Sequence[Sections]) -> Sections:
    """The input of an SMD run states the same things as that of an HMC run, under other names."""
    stated = {entry.words[0] for entry in Parameters(logs).entries(PROGRAM, "algorithm")}
    if "SMD" not in stated and source.entries.get("MD trajectories"):
        return source
    return source.renamed("SMD parameters", "HMC parameters").renamed(
        "Update cycles", "MD trajectories", SMD_SCHEDULE
    )
