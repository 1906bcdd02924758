"""The figures. Each function gives None if its data are absent."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cstardb.analysis.physics import PUBLISHED_LINE, in_mev
from cstardb.analysis.statistics.gamma import error_of
from cstardb.ensembles.selection import by_replica
from cstardb.records.results import Estimate
from cstardb.report.gather import Subject

# Names may hold $ or _, so no text is parsed as mathematics.
STYLE: Any = {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}

_MESONS = {"π±": ["m_pi_mev"], "K⁰": ["m_k0_mev"], "mean D": ["m_ds_mev", "m_d0_mev", "m_dpm_mev"]}
_AUTOCORRELATIONS = ("plaquette_su3", "plaquette_u1", "t0", "charge", "m_pi_box")
_PANELS_IN_A_ROW = 4
_MARKERS = "osD^vP"


def constant_physics(subjects: Sequence[Subject], sqrt_8t0_fm: float) -> Figure | None:
    masses = {
        s.info.name: {meson: x for meson in _MESONS if (x := _mass(s, meson)) is not None} for s in subjects
    }
    alphas = {
        s.info.name: e.value if (e := s.estimate("alpha_r")) else 0.0
        for s in subjects
        if s.estimate("alpha_r") or not s.info.u1
    }
    if not any(masses[name] for name in alphas):
        return None
    figure, panels = _panels(1, len(_MESONS) + 1, height=3.1)
    grid, phi = np.linspace(0, max(0.05, 1.15 * max(alphas.values())), 50), PUBLISHED_LINE
    lines = [np.sqrt(np.maximum(phi["phi1"] + k * phi["phi2"] * grid, 0) / 3) for k in (-1, 2)] + [
        0 * grid + phi["phi3"] / 3
    ]
    handles = {}
    for panel, meson, line in zip(panels, _MESONS, lines, strict=False):
        (handles["the line of the target φ's"],) = panel.plot(
            grid, in_mev(line, sqrt_8t0_fm), "--", color="0.5"
        )
        for n, (name, alpha) in enumerate(alphas.items()):
            if meson in masses[name]:
                handles[f" {name}"] = _point(panel, alpha, masses[name][meson], n)
        panel.set(xlabel="α_R", title=f"{meson} [MeV]")
    parents = {s.info.name: masses.get(s.info.parent or "", {}) for s in subjects}
    for n, name in enumerate(alphas):
        for position, meson in enumerate(_MESONS):
            if meson in masses[name] and meson in parents[name]:
                _point(panels[-1], position + 0.08 * n, masses[name][meson] - parents[name][meson], n)
    panels[-1].axhline(0, color="0.5", linewidth=0.6)
    panels[-1].set(
        title="shift [MeV]", xticks=range(len(_MESONS)), xticklabels=list(_MESONS), xlim=(-0.5, 2.6)
    )
    figure.legend(list(handles.values()), list(handles), loc="outside lower center", ncols=3, frameon=False)
    return figure


def mass_scan(subject: Subject) -> Figure | None:
    if subject.scan is None:
        return None
    scan, (figure, (panel,)) = subject.scan.scan, _panels(1, 1)
    points = [
        p
        for p in scan.points
        if p.mass >= subject.scan.mass and p.mass - p.clearance <= max(scan.safe_mass, subject.scan.mass)
    ]
    for p in points:
        # λ̄ cannot fall faster than the mass moves, so it stays above this triangle.
        corners = [p.mass - p.clearance, p.mass, p.mass + p.clearance]
        panel.fill(
            corners,
            [0, p.clearance, 0],
            color="C0",
            alpha=0.25,
            linewidth=0,
            label="excluded" * (p is points[0]),
        )
    panel.plot(
        [p.mass for p in points],
        [p.lambda_min for p in points],
        "o",
        color="C0",
        markersize=4,
        label="min |λ|",
    )
    right = max(scan.safe_mass, subject.scan.mass) + 0.05
    panel.axvspan(scan.safe_mass, right, color="0.9", zorder=0, label="above the safe mass")
    panel.set(xlim=(subject.scan.mass - 0.02, right), ylim=(0, None), ylabel="min |λ| of Q")
    return _finish_scan(figure, panel, subject)


def eigenvalue_flow(subject: Subject) -> Figure | None:
    if subject.scan is None:
        return None
    modes = sorted((mode.branch, p.mass, mode.value) for p in subject.scan.scan.points for mode in p.modes)
    if not modes:
        return None
    figure, (panel,) = _panels(1, 1)
    for _, branch in groupby(modes, key=lambda mode: mode[0]):
        panel.plot(*list(zip(*branch, strict=True))[1:], "o-", markersize=4, linewidth=1)
    panel.axhline(0, color="0.5", linewidth=0.6)
    panel.set(ylabel="eigenvalues of Q")
    return _finish_scan(figure, panel, subject)


def histories(subject: Subject) -> Figure | None:
    known = {title: history for title, history in subject.histories.items() if history}
    if not known:
        return None
    figure, panels = _panels(len(known), 1, height=1.15 * len(known) + 0.7, sharex=True)
    replicas, handles = {replica.name: (n, replica) for n, replica in enumerate(subject.info.replicas)}, {}
    for panel, (title, history) in zip(panels, known.items(), strict=True):
        for name, chain in by_replica(history).items():
            n, replica = replicas[name]
            (handles[f" {name}"],) = panel.plot(
                [c.number for c in chain], [history[c] for c in chain], ".-", color=f"C{n}", linewidth=0.6
            )
            if replica.first_thermalised > min(1, chain[0].number):
                handles[f"cut of {name}"] = panel.axvline(
                    replica.first_thermalised - 0.5, color=f"C{n}", linestyle="--", linewidth=1
                )
        panel.set(ylabel=title)
    panels[-1].set(xlabel="configuration")
    figure.legend(list(handles.values()), list(handles), loc="outside upper center", ncols=4, frameon=False)
    return figure


def autocorrelations(subject: Subject) -> Figure | None:
    shown = {name: e.obs for name in _AUTOCORRELATIONS if (e := subject.estimate(name)) and e.error}
    if not shown:
        return None
    figure, panels = _panels(1, len(shown), height=2.3, sharey=True)
    for panel, (name, obs) in zip(panels, shown.items(), strict=True):
        (rho,), (window,) = obs.e_rho.values(), obs.e_windowsize.values()
        panel.plot(rho[: 2 * window + 6], ".-", linewidth=0.8)
        panel.axvline(window, color="C1", linestyle="--", linewidth=1)
        panel.axhline(0, color="0.5", linewidth=0.6)
        panel.set(title=name, xlabel="distance")
    panels[0].set(ylabel="ρ")
    return figure


def effective_masses(subject: Subject) -> Figure | None:
    curves = {mass: curve for mass, curve in subject.effective_masses.items() if curve}
    if not curves:
        return None
    figure, panels = _panels_of_masses(list(curves), "t", "effective mass")
    for panel, (mass, curve) in zip(panels, curves.items(), strict=True):
        values, errors = np.array([(x.value, error_of(x)) for x in curve.values()]).T
        panel.errorbar(list(curve), values, errors, fmt="o", markersize=3, capsize=2)
        if (found := subject.estimate(mass)) and found.fit:
            _band(panel, found.fit["window"], found)
        panel.set(xlim=(0, max(curve) + 0.7))
    return figure


def fit_windows(subject: Subject) -> Figure | None:
    estimates = {mass: subject.estimate(mass) for mass in subject.effective_masses}
    scans = {mass: (e, e.fit["scan"]) for mass, e in estimates.items() if e and e.fit and e.fit.get("scan")}
    if not scans:
        return None
    (figure, panels), handles = _panels_of_masses(list(scans), "start of the window", "mass"), {}
    for panel, (found, scan) in zip(panels, scans.values(), strict=True):
        for states, label in ((1, "one state"), (2, "two states")):
            if own := [(x["first"], x["mass"], x["error"]) for x in scan if x["states"] == states]:
                style = {
                    "fmt": _MARKERS[states - 1],
                    "color": f"C{2 * states - 2}",
                    "markersize": 3,
                    "capsize": 2,
                }
                handles[label] = panel.errorbar(*zip(*own, strict=True), **style)
        _band(panel, (0, max(x["first"] for x in scan) + 1), found)
    figure.legend(list(handles.values()), list(handles), loc="outside upper center", ncols=2, frameon=False)
    return figure


def _panels_of_masses(names: Sequence[str], across: str, up: str) -> tuple[Figure, list[Any]]:
    rows, columns = -(-len(names) // _PANELS_IN_A_ROW), min(len(names), _PANELS_IN_A_ROW)
    figure, panels = _panels(rows, columns, height=2.6 * rows)
    for position, (panel, name) in enumerate(zip(panels, names, strict=False)):
        panel.set(title=name.removesuffix("_box"), xlabel=across, ylabel="" if position % columns else up)
    for spare in panels[len(names) :]:
        spare.remove()
    return figure, panels[: len(names)]


def _band(panel: Any, span: Sequence[int], found: Estimate) -> None:
    """On a fine lattice the early points lie far off, and would leave the band too thin to see."""
    panel.fill_between(span, found.value - found.error, found.value + found.error, color="C1", alpha=0.35)
    if found.error and span[1] >= 8:
        low, high = panel.get_ylim()
        panel.set(ylim=(max(low, found.value - 12 * found.error), min(high, found.value + 20 * found.error)))


def _mass(subject: Subject, meson: str) -> Any:
    found = [subject.quantities[name] for name in _MESONS[meson] if name in subject.quantities]
    return sum(found) / len(found) if len(found) == len(_MESONS[meson]) else None


def _panels(rows: int, columns: int, height: float = 2.9, **options: Any) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(8, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).ravel())


def _point(panel: Any, x: float, result: Any, style: int) -> Any:
    return panel.errorbar(
        x,
        result.value,
        error_of(result),
        fmt=_MARKERS[style % len(_MARKERS)],
        color=f"C{style}",
        markersize=4,
        capsize=2,
    )


def _finish_scan(figure: Figure, panel: Any, subject: Subject) -> Figure:
    assert subject.scan is not None
    panel.axvline(subject.scan.mass, color="black", linestyle=":", linewidth=1, label="the quark's mass")
    if crossings := subject.scan.scan.crossings:
        panel.plot(crossings, [0] * len(crossings), "x", color="C3", clip_on=False, label="crossing")
    panel.set(xlabel="bare mass", title=subject.scan.label)
    panel.legend(frameon=False)
    return figure
