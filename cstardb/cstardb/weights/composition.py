"""The one place that composes the weight of a configuration: W = sign · exp(ln_w).

The sign is the product over the flavours of odd multiplicity. ln_w is the sum of one factor for each
term of each flavour. An ensemble with imported whole weights has those instead.
`v_weights` states the same rule in SQL, and a test holds the two together.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import Literal, NamedTuple, get_args

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.edits.doubts import require_settled
from cstardb.ensembles.configurations import is_of
from cstardb.ensembles.qcdml import unknown_weights
from cstardb.ensembles.selection import Selected, describe, remedy
from cstardb.errors import CstardbError
from cstardb.storage.models import Ensemble, Flavour, WeightTerm
from cstardb.storage.models.views import current_factor, current_whole_weight
from cstardb.weights.signs import current_signs
from cstardb_compute.schema.reweight import FactorKind

Weighting = Literal["weighted", "assume-positive", "unweighted"]

_WAYS_OUT = "--configs selects a complete subset, and --unweighted drops all weights"


class CurrentFactor(NamedTuple):
    id: int
    ln_w: float
    ln_w_error: float | None
    sources: int | None
    steps: int | None
    kind: str


@dataclass(frozen=True)
class Weight:
    sign: int
    """0 for an imported weight of zero."""
    ln_w: float
    variance: float | None
    """Of ln_w, from the random sources. None if a factor has no error."""
    result_ids: tuple[int, ...]
    missing_signs: int
    missing_factors: int


def terms_of(flavour: Flavour) -> list[WeightTerm]:
    inherited = [term for term in flavour.simulated.terms if term.inherited] if flavour.simulated else []
    return [*inherited, *flavour.terms]


def current_factors(
    session: Session, ensemble: Ensemble, term: WeightTerm, chosen: Sequence[Selected] | None = None
) -> dict[int, CurrentFactor]:
    """By configuration."""
    view = current_factor.c
    query = select(view.configuration_id, *(view[name] for name in CurrentFactor._fields))
    rows = session.execute(
        query.where(view.term_id == term.id, is_of(current_factor, ensemble, chosen))
    ).all()
    return {row[0]: CurrentFactor._make(row[1:]) for row in rows}


def has_whole_weights(session: Session, ensemble: Ensemble) -> bool:
    return bool(session.scalar(select(current_whole_weight.c.id).filter_by(ensemble_id=ensemble.id).limit(1)))


def unknown_factors(session: Session, ensemble: Ensemble) -> list[str]:
    """A warning if the weights may lack a reweighting that a document has called for."""
    warning = unknown_weights.is_called_for(ensemble) and unknown_weights.lacking_factors(ensemble)
    return [warning] if warning and not has_whole_weights(session, ensemble) else []


def whole_weights(
    session: Session, ensemble: Ensemble, chosen: Sequence[Selected] | None
) -> dict[int, Weight]:
    """By configuration."""
    query = select(current_whole_weight).where(is_of(current_whole_weight, ensemble, chosen))
    rows = session.execute(query.filter_by(ensemble_id=ensemble.id))
    return {row.configuration_id: Weight(row.sign, row.ln_w, None, (row.id,), 0, 0) for row in rows}


class Weigher:
    """For the configurations in `chosen`, or for all."""

    def __init__(
        self,
        session: Session,
        ensemble: Ensemble,
        weighting: Weighting,
        chosen: Sequence[Selected] | None = None,
    ) -> None:
        self._session, self.ensemble, self.weighting = session, ensemble, weighting
        self.has_whole_weights = weighting != "unweighted" and has_whole_weights(session, ensemble)
        self._whole = whole_weights(session, ensemble, chosen) if self.has_whole_weights else {}
        flavours = [] if weighting == "unweighted" or self.has_whole_weights else ensemble.flavours
        self._signs = {f: current_signs(session, ensemble, f, chosen) for f in flavours if f.multiplicity % 2}
        self._factors = {
            term: current_factors(session, ensemble, term, chosen) for f in flavours for term in terms_of(f)
        }

    def weigh(self, configurations: Sequence[Selected]) -> list[Weight]:
        """Nothing that is missing is taken for 1, except a sign when the weighting says so."""
        require_settled(self._session, self.ensemble, is_weighted=self.weighting != "unweighted")
        gaps = [] if self.weighting == "assume-positive" else self._sign_gaps(configurations)
        if gaps := gaps + self._factor_gaps(configurations) + self._whole_gaps(configurations):
            raise CstardbError("\n  ".join([f"the weights of {self.ensemble.name} are incomplete:", *gaps]))
        return [self.as_far_as_known(configuration) for configuration in configurations]

    def as_far_as_known(self, configuration: Selected) -> Weight:
        if self.has_whole_weights:
            return self._whole.get(configuration.configuration_id) or Weight(1, 0.0, None, (), 1, 1)
        signs = [
            row for rows in self._signs.values() if (row := rows.get(configuration.field_id)) and row.sign
        ]
        factors = [x for rows in self._factors.values() if (x := rows.get(configuration.configuration_id))]
        variances = [row.ln_w_error**2 for row in factors if row.ln_w_error is not None]
        return Weight(
            sign=math.prod(row.sign or 1 for row in signs),
            ln_w=math.fsum(row.ln_w for row in factors),
            variance=math.fsum(variances) if len(variances) == len(factors) else None,
            result_ids=(*(row.id for row in signs), *(row.id for row in factors)),
            missing_signs=len(self._signs) - len(signs),
            missing_factors=len(self._factors) - len(factors),
        )

    def _whole_gaps(self, configurations: Sequence[Selected]) -> list[str]:
        missing = [
            c for c in configurations if self.has_whole_weights and c.configuration_id not in self._whole
        ]
        gap = f"the imported `weight` is missing on configurations {describe(missing)}"
        return [gap, _WAYS_OUT] if missing else []

    def _sign_gaps(self, configurations: Sequence[Selected]) -> list[str]:
        missing: dict[Selected, list[str]] = defaultdict(list)
        undetermined: dict[Selected, list[str]] = defaultdict(list)
        for configuration, (flavour, rows) in product(configurations, self._signs.items()):
            if (row := rows.get(configuration.field_id)) is None:
                missing[configuration].append(flavour.name)
            elif row.sign is None:
                undetermined[configuration].append(flavour.name)
        gaps = [
            f"the sign of {', '.join(dict.fromkeys(chain(*affected.values())))} is {state} on configurations "
            f"{describe(affected)}; {remedy('sign', self.ensemble, list(affected), *options)}"
            for state, affected, options in (
                ("missing", missing, ()),
                ("undetermined", undetermined, ("--again",)),
            )
            if affected
        ]
        return gaps and [
            *gaps,
            "--assume-positive takes such signs for +1, and --unweighted drops all weights",
        ]

    def _factor_gaps(self, configurations: Sequence[Selected]) -> list[str]:
        names: dict[tuple[Selected, ...], list[str]] = defaultdict(list)
        computable: set[Selected] = set()
        for term, rows in self._factors.items():
            if missing := tuple(c for c in configurations if c.configuration_id not in rows):
                names[missing].append(f"{term.name} of {term.flavour.name}")
                computable.update(missing if term.name in get_args(FactorKind) else ())
        gaps = [
            f"the factor{'s' * (len(terms) > 1)} {', '.join(terms)} {'are' if len(terms) > 1 else 'is'} missing "
            f"on configurations {describe(missing)}"
            for missing, terms in names.items()
        ]
        if computable:
            gaps.append(remedy("reweight", self.ensemble, list(computable)))
        if any(
            term.name not in get_args(FactorKind) and _lacks(rows, configurations)
            for term, rows in self._factors.items()
        ):
            gaps.append(
                "twisted-mass factors come from ms1: measure them with that program, and `import run` again"
            )
        return gaps and [*gaps, _WAYS_OUT]


def _lacks(rows: dict[int, CurrentFactor], configurations: Sequence[Selected]) -> bool:
    return any(c.configuration_id not in rows for c in configurations)
