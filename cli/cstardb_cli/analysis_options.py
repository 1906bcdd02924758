"""The options that `analyse`, `tune` and `report` share."""

import re
from typing import Annotated, Any

from typer import Option

from cstardb_cli.options import by_name

AssumePositive = Annotated[
    bool, Option("--assume-positive", help="Take a missing or undetermined sign for +1.")
]
Unweighted = Annotated[bool, Option("--unweighted", help="Take every weight for 1.")]
Windows = Annotated[
    list[str] | None,
    Option(
        "--window",
        metavar="[MASS=]FIRST-LAST",
        help="The fit window of all masses, or of one. Default: by the data.",
    ),
]
Dressing = Annotated[
    str | None, Option(metavar="coulomb|string", help="Default: the one measured on more configurations.")
]
Sqrt8t0 = Annotated[
    float, Option("--sqrt-8t0", metavar="FM", help="The value of sqrt(8 t0) that sets the scale.")
]
TauExp = Annotated[
    float | None, Option(metavar="TAU", help="Attach a tail with this decay time, in the unit of tau_int.")
]


def for_the_api(parameters: dict[str, Any]) -> dict[str, Any]:
    """The shared options among a command's parameters, as keyword arguments."""
    plain = ("configs", "replicas", "assume_positive", "unweighted", "dressing", "sqrt_8t0_fm", "tau_exp")
    return {name: parameters[name] for name in plain} | {"windows": _parse_windows(parameters["windows"])}


def _parse_windows(settings: list[str] | None) -> dict[str, tuple[int, int]]:
    def window(text: str) -> tuple[int, int]:
        first, last = map(int, re.split("[-,:]", text))
        return first, last

    return by_name("--window", [x if "=" in x else f"all={x}" for x in settings or ()], window, "m_pi=8-20")
