"""The options that `analyse`, `tune`, `report` and `export results` share."""

import re
from typing import Annotated, Any

from typer import Option

import cstardb
from cstardb_cli.options import Configs, Replicas, by_name, sharing

Observables = Annotated[
    list[str] | None,
    Option(
        "--observable",
        metavar="X",
        help='An observable such as t0, or a formula such as "r = m_k0 / m_pi". May be repeated. '
        "Default: all that the data allow.",
    ),
]
AssumePositive = Annotated[
    bool, Option("--assume-positive", help="Count a missing or undetermined sign as +1.")
]
Unweighted = Annotated[bool, Option("--unweighted", help="Give every configuration the weight 1.")]
Windows = Annotated[
    list[str] | None,
    Option(
        "--window",
        metavar="[MASS=]FIRST-LAST",
        help="Fit one state in this window, for all masses or for one. Default: chosen from the data.",
    ),
]
Dressing = Annotated[
    str | None,
    Option(
        metavar="coulomb|string",
        help="Use the correlators with this dressing. Default: the one measured on more configurations.",
    ),
]
Sqrt8t0 = Annotated[
    float, Option("--sqrt-8t0", metavar="FM", help="The value of sqrt(8 t0) that sets the scale.")
]
TauExp = Annotated[
    str | None,
    Option(
        metavar="TAU|auto",
        help="Add a tail with this decay time to the autocorrelation, in the unit of tau_int. "
        "auto takes that of the slowest measured mode, and 0 adds none. "
        "Default: that of the slowest mode to which a result couples.",
    ),
]
Slices = Annotated[
    str | None,
    Option(
        metavar="FIRST-LAST",
        help="With open or SF boundaries, the time slices that count. Default: the central half.",
    ),
]


def _options(
    configs: Configs = None,
    replicas: Replicas = None,
    assume_positive: AssumePositive = False,
    unweighted: Unweighted = False,
    windows: Windows = None,
    dressing: Dressing = None,
    sqrt_8t0_fm: Sqrt8t0 = 0.415,
    tau_exp: TauExp = None,
    slices: Slices = None,
) -> None: ...


with_options = sharing(_options)


def for_the_api(options: dict[str, Any]) -> dict[str, Any]:
    return options | {
        "windows": _parse_windows(options["windows"]),
        "slices": _parse_slices(options["slices"]),
        "tau_exp": _parse_tau_exp(options["tau_exp"]),
    }


def _parse_windows(settings: list[str] | None) -> dict[str, tuple[int, int]]:
    return by_name("--window", [x if "=" in x else f"all={x}" for x in settings or ()], _span, "m_pi=8-20")


def _parse_slices(text: str | None) -> tuple[int, int] | None:
    try:
        return None if text is None else _span(text)
    except ValueError:
        raise cstardb.CstardbError(f"cannot read --slices {text}: write it as --slices 20-43") from None


def _parse_tau_exp(text: str | None) -> float | str | None:
    try:
        return text if text is None or text == "auto" else float(text)
    except ValueError:
        raise cstardb.CstardbError(f"cannot read --tau-exp {text}: give a number, or auto") from None


def _span(text: str) -> tuple[int, int]:
    first, last = map(int, re.split("[-,:]", text))
    return first, last
