"""The figures of an analysis. Each function gives None if its data are absent."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cstardb.analysis.physics import PUBLISHED_LINE, in_mev
from cstardb.analysis.statistics.gamma import Tail, error_of
from cstardb.records.results import Estimate
from cstardb.report.canvas import grid_of, whole_numbers
from cstardb.report.gather import Subject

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
    parents = {s.info.name: masses.get(s.info.parent or "", {}) for s in subjects}
    has_shifts = any(parents[name] and masses[name] for name in alphas)
    figure, panels = grid_of(1, len(_MESONS) + has_shifts, height=3.1)
    grid, phi = np.linspace(0, max(0.05, 1.15 * max(alphas.values())), 50), PUBLISHED_LINE
    lines = [np.sqrt(np.maximum(phi["phi1"] + k * phi["phi2"] * grid, 0) / 3) for k in (-1, 2)] + [
        0 * grid + phi["phi3"] / 3
    ]
    handles, tails = {}, {s.info.name: s.tail for s in subjects}
    for panel, meson, line in zip(panels, _MESONS, lines, strict=False):
        (handles["the line of the target φ's"],) = panel.plot(
            grid, in_mev(line, sqrt_8t0_fm), "--", color="0.5"
        )
        for n, (name, alpha) in enumerate(alphas.items()):
            if meson in masses[name]:
                handles[f" {name}"] = _point(panel, alpha, masses[name][meson], tails[name], n)
        panel.set_xlabel(r"$\alpha_R$", parse_math=True)
        panel.set(title=f"{meson} [MeV]")
    figure.legend(list(handles.values()), list(handles), loc="outside lower center", ncols=3, frameon=False)
    if not has_shifts:
        return figure
    for n, name in enumerate(alphas):
        for position, meson in enumerate(_MESONS):
            if meson in masses[name] and meson in parents[name]:
                _point(
                    panels[-1],
                    position + 0.08 * n,
                    masses[name][meson] - parents[name][meson],
                    tails[name],
                    n,
                )
    panels[-1].axhline(0, color="0.5", linewidth=0.6)
    panels[-1].set(
        title="shift [MeV]", xticks=range(len(_MESONS)), xticklabels=list(_MESONS), xlim=(-0.5, 2.6)
    )
    return figure


def autocorrelations(subject: Subject) -> Figure | None:
    shown = {name: e.obs for name in _AUTOCORRELATIONS if (e := subject.estimate(name)) and e.error}
    if not shown:
        return None
    figure, panels = grid_of(1, len(shown), height=2.3, sharey=True)
    for panel, (name, obs) in zip(panels, shown.items(), strict=True):
        (rho,), (window,) = obs.e_rho.values(), obs.e_windowsize.values()
        distances = range(min(len(rho), 2 * window + 6))
        errors = [autocorrelation_error(rho, distance, window, obs.N) for distance in distances]
        panel.errorbar(distances, rho[: len(errors)], errors, fmt=".-", linewidth=0.8, elinewidth=0.6)
        whole_numbers(panel)
        panel.axvline(window, color="C1", linestyle="--", linewidth=1)
        panel.axhline(0, color="0.5", linewidth=0.6)
        panel.set(title=name, xlabel="distance")
    panels[0].set(ylabel="ρ")
    return figure


def autocorrelation_error(rho: Any, distance: int, window: int, count: int) -> float:
    """By the approximation of Madras and Sokal, which pyerrors uses too."""
    k = np.arange(1, distance + window + 1)
    padded = np.pad(rho, (0, 2 * distance + window + 1))
    terms = padded[k + distance] + padded[abs(k - distance)] - 2 * padded[k] * padded[distance]
    return float(np.sqrt(terms @ terms / count))


def effective_masses(subject: Subject) -> Figure | None:
    curves = {mass: curve for mass, curve in subject.effective_masses.items() if curve}
    if not curves:
        return None
    figure, panels = _panels_of_masses(list(curves), "t", "effective mass")
    for panel, (mass, curve) in zip(panels, curves.items(), strict=True):
        values, errors = np.array([(x.value, error_of(x, subject.tail)) for x in curve.values()]).T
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
    figure, panels = grid_of(rows, columns, height=2.6 * rows)
    for position, (panel, name) in enumerate(zip(panels, names, strict=False)):
        whole_numbers(panel)
        panel.set(title=name.removesuffix("_box"), xlabel=across, ylabel="" if position % columns else up)
    for spare in panels[len(names) :]:
        spare.remove()
    return figure, panels[: len(names)]


def _band(panel: Any, span: Sequence[int], found: Estimate) -> None:
    """On a fine lattice the early points lie far off, and would leave the band too thin to see."""
    if not found.error:
        return
    panel.fill_between(span, found.value - found.error, found.value + found.error, color="C1", alpha=0.35)
    if span[1] >= 8:
        low, high = panel.get_ylim()
        panel.set(ylim=(max(low, found.value - 12 * found.error), min(high, found.value + 20 * found.error)))


def _mass(subject: Subject, meson: str) -> Any:
    found = [subject.quantities[name] for name in _MESONS[meson] if name in subject.quantities]
    return sum(found) / len(found) if len(found) == len(_MESONS[meson]) else None


def _point(panel: Any, x: float, result: Any, tail: Tail, style: int) -> Any:
    return panel.errorbar(
        x,
        result.value,
        None if result.frozen else error_of(result, tail),
        fmt=_MARKERS[style % len(_MARKERS)],
        color=f"C{style}",
        markersize=4,
        capsize=2,
    )
