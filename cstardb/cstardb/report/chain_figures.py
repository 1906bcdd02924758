"""The figures that need no analysis: histories and mass scans. Each function gives None if its data are absent."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from matplotlib.figure import Figure

from cstardb.records.ensembles import ReplicaInfo
from cstardb.report.canvas import grid_of, whole_numbers
from cstardb.report.histories import ACCEPTANCE_WINDOW, History
from cstardb.report.scans import ScanExample

HISTORIES = "Histories of the configurations. Dashed lines mark the thermalisation cuts."
TRAJECTORIES = f"Histories of the trajectories. The acceptance is a mean over the last {ACCEPTANCE_WINDOW}."
MASS_SCAN = (
    "The scan of one configuration. Each point proves that no eigenvalue enters the triangle below it."
)
EIGENVALUE_FLOW = "The eigenvalues that the scan followed."

_MOST_MARKERS = 300
_MOST_IN_A_LEGEND = 12


def histories(
    all_histories: Mapping[str, History], replicas: Sequence[ReplicaInfo], unit: str
) -> Figure | None:
    """The cuts are drawn if the unit is `configuration`."""
    if not (known := {title: history for title, history in all_histories.items() if history}):
        return None
    figure, panels = grid_of(len(known), 1, height=1.15 * len(known) + 0.7, sharex=True)
    names = list(dict.fromkeys([*(x.name for x in replicas), *(name for x in known.values() for name in x)]))
    cuts, handles = {x.name: x.first_thermalised for x in replicas if unit == "configuration"}, {}
    for panel, (title, history) in zip(panels, known.items(), strict=True):
        for name, chain in history.items():
            style = {
                "color": f"C{names.index(name)}",
                "marker": "." * (len(chain) <= _MOST_MARKERS),
                "linewidth": 0.6,
            }
            (handles[f" {name}"],) = panel.plot(list(chain), list(chain.values()), **style)
            if cuts.get(name, 0) > min(1, *chain):
                panel.axvline(cuts[name] - 0.5, color=style["color"], linestyle="--", linewidth=1)
        panel.set(ylabel=title)
        _scale(panel, title, history)
    whole_numbers(panels[-1])
    panels[-1].set(xlabel=unit)
    figure.align_ylabels()
    if len(handles) <= _MOST_IN_A_LEGEND:
        figure.legend(
            list(handles.values()), list(handles), loc="outside upper center", ncols=4, frameon=False
        )
    return figure


def _scale(panel: Any, title: str, history: History) -> None:
    if title == "sign":
        panel.set(ylim=(-1.3, 1.3), yticks=(-1, 1))
    elif title == "acceptance":
        panel.set(ylim=(0, 1.05))
    elif title == "ΔH" and any(abs(x) > 10 for chain in history.values() for x in chain.values()):
        # One spike would flatten all the rest.
        panel.set_yscale("asinh")
        panel.yaxis.set_major_formatter("{x:g}")
    else:
        panel.ticklabel_format(axis="y", useOffset=False)


def mass_scan(example: ScanExample | None) -> Figure | None:
    if example is None:
        return None
    scan, (figure, (panel,)) = example.scan, grid_of(1, 1)
    points = [p for p in scan.points if p.mass + p.clearance >= example.mass]
    for p in points:
        # λ̄ cannot fall faster than the mass moves, so it stays above this triangle.
        corners, label = (
            [p.mass - p.clearance, p.mass, p.mass + p.clearance],
            "lower bound" * (p is points[0]),
        )
        panel.plot(corners, [0, p.clearance, 0], color="C0", linewidth=0.7, alpha=0.7, label=label)
        panel.fill(corners, [0, p.clearance, 0], color="C0", alpha=0.05, linewidth=0)
    panel.plot([p.mass for p in points], [p.lambda_min for p in points], "o", markersize=4, label="min |λ|")
    panel.axvline(scan.safe_mass, color="0.5", linestyle="--", linewidth=1, label="the safe mass")
    panel.set(ylim=(0, None), ylabel="min |λ| of Q")
    last = max(scan.safe_mass, example.mass, *(p.mass for p in points))
    margin = max(0.1 * (last - example.mass), 1.2 * min((p.clearance for p in points), default=0.02))
    panel.set(xlim=(example.mass - margin, last + margin))
    return _finish_scan(figure, panel, example)


def eigenvalue_flow(example: ScanExample | None) -> Figure | None:
    points = example.scan.points if example else ()
    if not (
        example and (modes := sorted((mode.branch, p.mass, mode.value) for p in points for mode in p.modes))
    ):
        return None
    figure, (panel,) = grid_of(1, 1)
    for _, branch in groupby(modes, key=lambda mode: mode[0]):
        panel.plot(*list(zip(*branch, strict=True))[1:], "o-", markersize=4, linewidth=1)
    panel.axhline(0, color="0.5", linewidth=0.6)
    panel.set(ylabel="eigenvalues of Q")
    return _finish_scan(figure, panel, example)


def _finish_scan(figure: Figure, panel: Any, example: ScanExample) -> Figure:
    panel.axvline(example.mass, color="black", linestyle=":", linewidth=1, label="the quark's mass")
    if crossings := example.scan.crossings:
        panel.plot(
            crossings, [0] * len(crossings), "x", color="C3", clip_on=False, in_layout=False, label="crossing"
        )
    panel.set(xlabel="bare mass", title=example.label)
    figure.legend(frameon=False, loc="outside right center")
    return figure
