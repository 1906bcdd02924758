"""Refuses series that are not one correlator, with each other and with those that are stored."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from cstardb.errors import CstardbError
from cstardb.imports.correlators.channels import other_channel
from cstardb.imports.correlators.series import Reading, Series
from cstardb.imports.correlators.shape import GROSS, SIGNS, Evidence, binned, find_unshifted, jumps
from cstardb.options.common import listed


def judge(
    peers: Sequence[Series],
    series: Sequence[Series],
    symmetry: str | None,
    wrap: str | None,
    reading: Reading,
) -> str:
    """Checks new series against their stored peers. Gives the symmetry, which the data tell if none is given."""
    _require_common_times(peers, series, reading)
    _require_enough_times(series[0], symmetry, reading)
    if other := other_channel(peers, series, listed(reading.options.ignore_attributes)):
        name, evidence = other
        raise CstardbError(
            f"{evidence}, so these are not one correlator. Read each sort of file with the dataset that has the "
            f"right attributes. If they are to be averaged, give {reading.option('ignore-attribute', name)}"
        )
    # One configuration is too noisy to tell much, so a program's output is judged with the earlier ones.
    together = [*(x for x in peers if x.times == series[0].times), *series]
    sample = together if reading.has_recipe else series
    if wrap is None:
        _require_no_jump(sample, reading)
    is_as_it_stands = all(own.x0 == 0 for own in series)
    for found in () if is_as_it_stands else find_unshifted(together, reading.extent):
        is_stated = all(own.x0 is not None for own in found.series)
        if not (is_stated and found.is_by_symmetry and symmetry == "none"):
            raise _not_from_the_source(found.series, series, found.cause, reading)
    if symmetry == "none":
        return symmetry
    data = Evidence(binned(sample, reading.extent))
    if symmetry is None:
        return data.clear_symmetry()
    fault = (
        f"the symmetry of {reading.name} is {symmetry}, but these data are clearly not {symmetry} about T/2"
    )
    if not is_as_it_stands and data.contradicts(symmetry, GROSS):
        raise CstardbError(
            f"{series[0].place}: {fault}. Give the right one with {reading.option('symmetry')}, or the time of "
            f"the source with {reading.option('x0', 'N')}; {reading.option('x0', 0)} takes them as they are"
        )
    if data.contradicts(symmetry):
        reading.journal.warn(f"{fault}, so fits use only their {symmetry} part")
    return symmetry


def _require_common_times(peers: Sequence[Series], series: Sequence[Series], reading: Reading) -> None:
    spans = Counter(own.times for own in series)
    usual = max(spans, key=lambda times: (times == range(reading.extent), spans[times], len(times)))
    model = peers[-1] if peers else next(own for own in series if own.times == usual)
    other = "the stored ones have" if peers else f"{model.title} has"
    for own in series:
        if own.first != model.first:
            advice = "" if own.states_times else f"; give {reading.option('first-time', 'N')}"
            raise CstardbError(
                f"{own.place}: {own.title} begins at t = {own.first}, but {other} the times "
                f"{model.first}-{model.last}{advice}"
            )
        if (length := len(own.values)) != len(model.values):
            subject = "it" if reading.has_recipe else own.title
            gap = f", so time slice {own.last + 1} is missing" if own.last < model.last else ""
            raise CstardbError(
                f"{own.place_of(length - 1)}: {subject} has {length} time slices, but {other} "
                f"{len(model.values)}{gap}"
            )


def _require_enough_times(own: Series, symmetry: str | None, reading: Reading) -> None:
    """A file that ends early may have been cut off, so the user has to say what it is."""
    length, extent, centre = len(own.values), reading.extent, reading.extent // 2
    if symmetry in SIGNS and own.first >= centre:
        raise CstardbError(
            f"{own.place}: {own.title} begins at t = {own.first}, so it has no first half to fold onto; "
            f"give {reading.option('symmetry', 'none')}"
        )
    has_both_halves = own.last >= extent - max(own.first, 1) and own.first < centre
    is_meant = symmetry == "none" or (symmetry and (own.first or own.last == centre))
    if length <= extent and (has_both_halves or is_meant):
        return
    fault = f"{own.title} has {length} time slices, but the ensemble has {extent}"
    if length < extent:
        fault += f", so time slice {(own.last + 1) % extent} is missing. A shorter correlator needs "
        fault += reading.option("symmetry", "none")
        if own.last == centre:
            fault += ", or even or odd if it is already folded"
        if not own.states_times and not own.first:
            fault += f". If it does not begin at t = 0, give {reading.option('first-time', 'N')}"
    raise CstardbError(f"{own.place_of(length - 1)}: {fault}")


def _require_no_jump(series: Sequence[Series], reading: Reading) -> None:
    """A baryon changes its sign where it crosses the boundary, and the shift moves that into its middle."""
    extent, groups = reading.extent, defaultdict(list)
    for own in series:
        # The test takes two slices on each side of the seam, and not that of the source.
        if own.x0 and 2 <= own.x0 <= extent - 3 and len(own.values) == extent:
            groups[extent - own.x0].append(own)
    for seam, group in groups.items():
        if jumps(np.array([own.values[seam - 2 : seam + 2] for own in group])):
            raise CstardbError(
                f"{group[-1].place}: {reading.name} changes its sign at t = {seam}, where it crosses the end "
                f"of the lattice, as a baryon does. {reading.option('wrap', 'antiperiodic')} undoes that, and "
                f"{reading.option('wrap', 'periodic')} keeps it"
            )


def _not_from_the_source(
    wrong: Sequence[Series], new: Sequence[Series], cause: str, reading: Reading
) -> CstardbError:
    ids = set(map(id, new))
    place = next((own for own in wrong if id(own) in ids), wrong[0]).place
    others = "" if reading.has_recipe else ", or with {x0} in --pattern or --dataset"
    return CstardbError(
        f"{place}: t does not count from the source of {reading.name}, since {cause}. Give the time of the source "
        f"with {reading.option('x0', 'N')}{others}; {reading.option('x0', 0)} takes the times as they are"
    )
