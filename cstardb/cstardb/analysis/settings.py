"""The choices that an analysis depends on, beyond its rows."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from sqlalchemy.orm import Session

from cstardb.analysis.correlators import correlator_names
from cstardb.analysis.masses import ALL_MASSES
from cstardb.analysis.names import QUARKS
from cstardb.analysis.physics import SQRT_8T0_FM
from cstardb.ensembles.selection import Numbers, Selection
from cstardb.errors import CstardbError
from cstardb.storage.models import Ensemble
from cstardb.text.value_checks import COUNT, INTEGER, POSITIVE
from cstardb.weights.composition import Weighting
from cstardb_compute.schema.mesons import Dressing

_WINDOW = INTEGER.list_of("").where(
    "two times, the first before the last", lambda x: len(x) == 2 and 0 <= x[0] < x[1]
)
_TAU_EXP = POSITIVE.where("a positive number, 0 or auto", lambda _: True)
_SLICES = INTEGER.list_of("").where("a first and a last one", lambda x: len(x) == 2 and 0 <= x[0] <= x[1])


@dataclass
class Settings:
    selection: Selection = field(default_factory=Selection)
    assume_positive: bool = False
    unweighted: bool = False
    windows: Mapping[str, Any] = field(default_factory=dict)
    dressing: str | None = None
    sqrt_8t0_fm: float = SQRT_8T0_FM
    tau_exp: float | Literal["auto"] | None = None
    jackknife: int | None = None
    slices: tuple[int, ...] | None = None

    @classmethod
    def of(
        cls, configs: Numbers | None = None, replicas: str | Iterable[str] | None = None, **options: Any
    ) -> "Settings":
        """From the keyword arguments of `Catalogue.analyse`."""
        return cls(Selection.of(configs, replicas), **options)

    def __post_init__(self) -> None:
        self.windows = {
            name: _WINDOW.check(f"the fit window of {name}", x) for name, x in (self.windows or {}).items()
        }
        self.sqrt_8t0_fm = POSITIVE.check("sqrt(8 t0)", self.sqrt_8t0_fm)
        if self.tau_exp not in (None, 0, "auto"):
            self.tau_exp = _TAU_EXP.check("tau_exp", self.tau_exp)
        self.jackknife = (
            None if self.jackknife is None else COUNT.check("the size of jackknife bins", self.jackknife)
        )
        self.slices = None if self.slices is None else _SLICES.check("the slices", self.slices)
        if self.dressing not in (None, *get_args(Dressing)):
            raise CstardbError(f"the dressing must be coulomb or string, not {self.dressing!r}")

    def check_windows(self, session: Session, ensembles: Sequence[Ensemble]) -> None:
        """Each must belong to something that one of the ensembles has."""
        known = [ALL_MASSES, *QUARKS]
        if self.windows.keys() - known:
            known += [name for ensemble in ensembles for name in correlator_names(session, ensemble)]
        for name in self.windows:
            if name not in known:
                near = difflib.get_close_matches(str(name), known, n=1)
                raise CstardbError(
                    f"a fit window belongs to one of {', '.join(QUARKS)} or to a correlator, not to {name!r}"
                    + "".join(f" (did you mean {x}?)" for x in near)
                )

    @property
    def weighting(self) -> Weighting:
        return "unweighted" if self.unweighted else "assume-positive" if self.assume_positive else "weighted"

    @property
    def parameters(self) -> dict[str, Any]:
        own = {
            key: getattr(self, key)
            for key in ("weighting", "windows", "dressing", "sqrt_8t0_fm", "tau_exp", "jackknife")
        }
        return own | ({"slices": self.slices} if self.slices else {}) | self.selection.parameters
