"""`<run>.dat`: one record for each logged trajectory."""

import math
from typing import NamedTuple

import numpy as np

from cstardb.ensembles.selection import format_numbers
from cstardb.imports.limits import LARGEST_VALUE
from cstardb.imports.openqcd.records import BinaryFile, Field
from cstardb_compute.schema.generate import UNSTABLE
from cstardb_compute.schema.physics import Groups


class Step(NamedTuple):
    """Plaquettes are 1 for a unit field."""

    delta_h: float
    accepted: bool
    plaquette_su3: float | None
    plaquette_u1: float | None


def read_history(file: BinaryFile, groups: Groups) -> dict[int, Step]:
    """By trajectory. There is no header, so the content must show that the layout is the right one."""
    units = {name: unit for name, unit, present in (("su3", 3, groups.su3), ("u1", 1, groups.u1)) if present}
    fields: list[Field] = [("iac", "<i4", ()), *((name, "<f8", ()) for name in ("dH", *units))]
    records = file.records(fields, "trajectory", must_be_finite=False)
    plaquettes = {
        name: np.where(np.isfinite(records[name]), records[name] / unit, np.nan)
        for name, unit in units.items()
    }
    is_wrong = ~np.isin(records["iac"], (0, 1)) | (np.abs(list(plaquettes.values())) > 1 + 1e-9).any(axis=0)
    gaps = np.diff(records["label"])
    if gaps.size:
        is_wrong[1:] |= gaps % gaps.min() != 0
    if is_wrong.any():
        raise file.refuse(
            f"the record of trajectory {records['label'][is_wrong][0]} is not that of a {groups} simulation: "
            "its spacing, its acceptance flag or its plaquette is impossible"
        )
    is_unstable = ~(np.abs(records["dH"]) < LARGEST_VALUE)
    for is_odd, what, outcome in (
        (is_unstable, "ΔH", f"it is stored as {UNSTABLE:g}"),
        (np.isnan(list(plaquettes.values())).any(axis=0), "the plaquette", "it is stored as unknown"),
    ):
        if is_odd.any():
            numbers = format_numbers(records["label"][is_odd].tolist())
            accepted = int(records["iac"][is_odd].sum())
            file.warn(
                f"{what} of trajectories {numbers} is NaN or infinite, with {accepted} of them accepted; {outcome}"
            )
    su3, u1 = (
        [None if math.isnan(x) else x for x in plaquettes[name].tolist()]
        if name in units
        else [None] * len(records)
        for name in ("su3", "u1")
    )
    delta_h = np.where(is_unstable, UNSTABLE, records["dH"]).tolist()
    steps = map(Step, delta_h, (records["iac"] == 1).tolist(), su3, u1)
    return dict(zip(records["label"].tolist(), steps, strict=True))
