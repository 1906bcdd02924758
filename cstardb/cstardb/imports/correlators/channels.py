"""Finds files whose attributes say that they hold different correlators.

Attributes also record when, where and on what a file was made. Their names and values tell the two sorts apart.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from functools import cache
from itertools import pairwise

from cstardb.imports.correlators.series import Series

_OF_THE_RECORD = re.compile(
    r"\b(?:"
    # When
    r"date|time|stamp|day|month|year|creat|modif|writ|start|end|elapsed|sec|duration|wall ?(?:clock|time)"
    # Where, and by whom
    r"|host|machine|cluster|site|system|platform|arch|device|node|rank|thread|mpi|[cg]pu|n?procs?\b|n?tasks|layout"
    r"|memory|run|queue|partition|job|slurm|batch|chunk|attempt|restart|pid\b|user|author|owner|project\b|account|alloc"
    # With what
    r"|version|build|git|commit|compil|code|program|software|python|h5py|hdf|command|file|path|dir\b|checksum|crc"
    r"|sha\d|md5|hash|uuid|comment|note|status|seed|rng"
    # On which configuration
    r"|traj|conf|cfg|cnfg|gauge|stream|replica|ensemble|therm|plaq|q?top|q\b|sign\b|accept|weight"
    # How well
    r"|iter|resid|solver|converg|prec|tol|hits?\b|count|num|sources\b|sample|(?:m ?)?eff"
    r"|n ?(?:src|source|noise|meas|hit|iter|conf|cfg)"
    # From which point
    r"|pos|coord|origin|loc|[xt] ?0|t ?(?:src|source)|(?:src|source) ?(?:[txyz]\b|id|index|pos|time)"
    r")"
)
_OF_THE_CHANNEL = re.compile(
    r"gamma|channel|operator|smear|kappa|mass|flavou?r|parity|spin|dirac|irrep|proj|particle|t ?sep"
    r"|\b(?:mom|mu\b|c ?sw|theta|twist|op\b|p ?[xyz2]?\b|psq)"
)
# They may be the coordinates of a source, as in (0,0,0,16) or x0y0z0t16.
_NUMBERS = re.compile(r"(?:[-+.,_e\d ()\[\]]|[txyz]=?\d)+")


@cache
def _words(name: str) -> str:
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).lower()


@cache
def may_name_the_channel(name: str) -> bool:
    return not _OF_THE_RECORD.search(_words(name))


@cache
def names_the_channel(name: str) -> bool:
    return may_name_the_channel(name) and bool(_OF_THE_CHANNEL.search(_words(name)))


def other_channel(
    stored: Sequence[Series], new: Sequence[Series], ignored: Collection[str]
) -> tuple[str, str] | None:
    """The name of an attribute that tells them apart, and the evidence in words.

    Sources from different datasets may differ, as the polarisations of a vector meson do.
    """
    slots = defaultdict[tuple[str, Hashable], dict[tuple[str, str], bool]](dict)
    for is_new, group in enumerate((stored, new)):
        for own in group:
            for key, value in own.attributes.items():
                name = key.rpartition("@")[2]
                scopes = (key, (own.source,)) if names_the_channel(name) else ((own.chain, own.source),)
                for scope in scopes:
                    slots[name, scope][own.where, value] = bool(is_new)
    for (name, _), seen in slots.items():
        (first_place, first), *others = seen
        if name in ignored or not any(seen.values()):
            continue
        if _tells_channels_apart(name, [value for _, value in seen]):
            differing = [entry for entry in others if entry[1] != first]
            place, value = next((entry for entry in differing if seen[entry]), differing[0])
            return name, f"{place}: its attribute {name} is {value}, but it is {first} in {first_place}"
    return None


def _tells_channels_apart(name: str, values: Sequence[str]) -> bool:
    """There is a value for each file. What changes from each to the next was measured, and not chosen."""
    if (distinct := len(set(values))) == 1:
        return False
    recurs = 2 * distinct <= len(values)
    if not all(map(_NUMBERS.fullmatch, values)):
        return recurs or names_the_channel(name) or not re.search(r"\d", "".join(values))
    if names_the_channel(name):
        return recurs or distinct == 2
    return recurs and sum(a != b for a, b in pairwise(values)) <= 2
