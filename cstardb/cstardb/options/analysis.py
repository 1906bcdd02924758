"""The options of an analysis, and of all that is made from analyses."""

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Annotated, Any, Literal

from cstardb.errors import CstardbError
from cstardb.options.common import (
    Dressing,
    Force,
    Name,
    Names,
    OutFile,
    OutFolder,
    Selecting,
    SeveralNames,
    by_name,
)
from cstardb.options.declaration import Must, Usage
from cstardb.text.value_checks import COUNT, INTEGER, POSITIVE, Rule

SQRT_8T0_FM = 0.415

_WINDOW: Rule[Any] = INTEGER.list_of("").where(
    "two times, the first before the last", lambda x: len(x) == 2 and 0 <= x[0] < x[1]
)
_TAU_EXP = POSITIVE.where("a positive number, 0 or auto", lambda _: True)
_SLICES = INTEGER.list_of("").where("a first and a last one", lambda x: len(x) == 2 and 0 <= x[0] <= x[1])

AssumePositive = Annotated[bool, "Count a missing or undetermined sign as +1."]
Observables = Annotated[
    Names | None,
    Usage("--observable X..."),
    'An observable such as t0, or a formula such as "r = m_k0 / m_pi". Default: all that the data allow.',
]


def _read_span(text: str) -> tuple[int, int]:
    first, last = map(int, re.split("[-,:]", text))
    return first, last


def _read_slices(text: str) -> tuple[int, int]:
    try:
        return _read_span(text)
    except ValueError:
        raise CstardbError(f"cannot read --slices {text}: write it as --slices 20-43") from None


def _read_tau_exp(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise CstardbError(f"cannot read --tau-exp {text}: give a number, or auto") from None


class Settings(Selecting):
    """The choices that an analysis depends on, beyond its rows."""

    heading = "Weights, fits and errors"

    assume_positive: AssumePositive = False
    unweighted: Annotated[bool, "Give every configuration the weight 1."] = False
    windows: Annotated[
        Mapping[str, tuple[int, int]] | None,
        by_name("--window [MASS=]FIRST-LAST...", _read_span, "m_pi=8-20", default_name="all"),
        "Fit one state from the first time to the last, for one mass or correlator, or for `all`. "
        "Default: chosen from the data.",
    ] = None
    dressing: Annotated[
        Dressing | None,
        "Use the correlators with this dressing. Default: the one measured on more configurations.",
    ] = None
    sqrt_8t0_fm: Annotated[
        float,
        Must(POSITIVE, "sqrt(8 t0)"),
        Usage("--sqrt-8t0 FM"),
        "The value of sqrt(8 t0) that sets the scale.",
    ] = SQRT_8T0_FM
    tau_exp: Annotated[
        float | Literal["auto"] | None,
        Usage("TAU|auto", _read_tau_exp),
        "Add a tail with this decay time to the autocorrelation, in the unit of tau_int. auto takes that of the "
        "slowest measured mode, and 0 adds none. Default: that of the slowest mode to which a result couples.",
    ] = None
    jackknife: Annotated[
        int | None,
        Must(COUNT, "the size of jackknife bins"),
        Usage("BIN"),
        "Also give the error of a jackknife with bins of this size.",
    ] = None
    slices: Annotated[
        tuple[int, int] | None,
        Must(_SLICES, "the slices"),
        Usage("FIRST-LAST", _read_slices),
        "With open or SF boundaries, the time slices that count. Default: the central half.",
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.windows = {
            x: _WINDOW.check(f"the fit window of {x}", own) for x, own in (self.windows or {}).items()
        }
        if self.tau_exp not in (None, 0, "auto"):
            self.tau_exp = _TAU_EXP.check("tau_exp", self.tau_exp)

    @property
    def weighting(self) -> Literal["weighted", "assume-positive", "unweighted"]:
        return "unweighted" if self.unweighted else "assume-positive" if self.assume_positive else "weighted"


class Analyse(Settings, kw_only=False):
    name: Name
    observables: Observables = None


class Correlator(Settings, kw_only=False):
    name: Name
    correlator: str


class EffectiveMasses(Settings, kw_only=False):
    name: Name
    meson: str


class Tune(Settings, kw_only=False):
    names: SeveralNames
    goals: Annotated[
        Mapping[str, float] | None,
        by_name("--goal X=VALUE...", float, "phi1=2.13"),
        "The goal of an observable or a formula. Default: the φ's of the RC* paper (Bushnaq et al., LATTICE2021).",
    ] = None


class Report(Settings, kw_only=False):
    names: SeveralNames
    folder: OutFolder
    _: KW_ONLY
    sign_config: Annotated[
        str | int | None,
        Usage("N"),
        "The configuration in the two figures of the sign, such as 12 or r1n12. "
        "Default: the one with the most crossings.",
    ] = None
    force: Force = False


class ExportResults(Settings, kw_only=False):
    name: Name
    file: OutFile
    observables: Observables = None
    _: KW_ONLY
    force: Force = False
