"""The one place that composes the weight of a configuration: W = sign · exp(ln_w).

The sign is the product over the flavours of odd multiplicity. ln_w is the sum of one factor for each
term of each flavour.

An imported weight takes the place of all factors. If it states a sign, that needs no flavour's sign, but must not
contradict them. A target multiplies the imported weight of its parent by W(target)/W(parent), in which only the
flavours that have moved are left.

`v_weights` states the same rule in SQL, and a test holds the two together.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Literal, NamedTuple, get_args

from sqlalchemy import column, select, table
from sqlalchemy.orm import Session

from cstardb.edits.doubts import require_fitting_jobs, require_settled
from cstardb.ensembles.definition import unknown_weights
from cstardb.ensembles.selection import Selected, describe, is_of, is_of_quark, remedy
from cstardb.errors import CstardbError
from cstardb.storage.models import Ensemble, Flavour, WeightTerm
from cstardb.storage.models.views import current_factor, current_sign, current_whole_weight
from cstardb_compute.schema.reweight import FactorKind

Weighting = Literal["weighted", "assume-positive", "unweighted"]

_WAYS_OUT = "--configs selects a complete subset, and --unweighted drops all weights"
_IN_DOUBT = table("weight_in_doubt", column("ensemble_id"))


class ImportedWeight(NamedTuple):
    id: int
    sign: int | None
    """None for a modulus."""
    ln_w: float


class CurrentSign(NamedTuple):
    id: int
    sign: Literal[-1, 1] | None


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


def signed_flavours(ensemble: Ensemble) -> list[Flavour]:
    return [flavour for flavour in ensemble.flavours if flavour.multiplicity % 2]


def own_terms(ensemble: Ensemble) -> dict[WeightTerm, int]:
    """Each with its power in W."""
    return {term: 1 for flavour in ensemble.flavours for term in terms_of(flavour)}


def shifted_terms(target: Ensemble) -> dict[WeightTerm, int]:
    """Each with its power in W(target)/W(parent)."""
    new, old = own_terms(target), own_terms(target.simulated)
    return {term: 1 for term in new if term not in old} | {term: -1 for term in old if term not in new}


def shifted_flavours(target: Ensemble) -> list[Flavour]:
    """Those whose signs give the sign of W(target)/W(parent)."""
    pairs = ((f, f.simulated or f) for f in signed_flavours(target))
    return [flavour for new, old in pairs if new.kappa != old.kappa for flavour in (new, old)]


def current_signs(
    session: Session, ensemble: Ensemble, flavour: Flavour, chosen: Sequence[Selected] | None = None
) -> dict[int, CurrentSign]:
    """By gauge field."""
    view, is_wanted = current_sign.c, is_of_quark(current_sign, ensemble, flavour, chosen)
    rows = session.execute(select(view.field_id, view.id, view.sign).where(is_wanted))
    return {field_id: CurrentSign(result_id, sign) for field_id, result_id, sign in rows}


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


def importer_of(session: Session, ensemble: Ensemble) -> Ensemble | None:
    """Whose imported weights enter: the ensemble's own, or else those of its parent."""
    return next((x for x in (ensemble, ensemble.parent) if x and has_whole_weights(session, x)), None)


def unknown_factors(session: Session, ensemble: Ensemble) -> list[str]:
    """Says so if the weights lack a reweighting that a document has called for."""
    gap = unknown_weights(ensemble)
    return [gap] if gap and not importer_of(session, ensemble) else []


def whole_weights(
    session: Session, ensemble: Ensemble, chosen: Sequence[Selected] | None
) -> dict[int, ImportedWeight]:
    """By configuration."""
    query = select(current_whole_weight).where(is_of(current_whole_weight, ensemble, chosen))
    rows = session.execute(query.filter_by(ensemble_id=ensemble.id))
    return {row.configuration_id: ImportedWeight(row.id, row.sign, row.ln_w) for row in rows}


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
        is_weighted = weighting != "unweighted"
        self.importer = importer = importer_of(session, ensemble) if is_weighted else None
        self._imported = whole_weights(session, importer, chosen) if importer else {}
        self._signed = signed_flavours(ensemble) if is_weighted else []
        self._signed_as_imported = signed_flavours(importer) if importer else []
        is_inherited = importer not in (None, ensemble)
        self._shifted = shifted_flavours(ensemble) if is_inherited else []
        self.terms = shifted_terms(ensemble) if is_inherited else {}
        """Each with its power in W."""
        if is_weighted and not importer:
            self.terms = own_terms(ensemble)
        flavours = {*self._signed, *self._signed_as_imported}
        self._signs = {f: current_signs(session, ensemble, f, chosen) for f in flavours}
        self._factors = {term: current_factors(session, ensemble, term, chosen) for term in self.terms}
        self._unknown = unknown_factors(session, ensemble) if is_weighted else []
        in_doubt = select(_IN_DOUBT).filter_by(ensemble_id=ensemble.id)
        self._lacks_more = bool(self._unknown or (is_weighted and session.scalar(in_doubt)))

    def weigh(self, configurations: Sequence[Selected]) -> list[Weight]:
        """Nothing that is missing is taken for 1, except a sign when the weighting says so."""
        require_settled(self._session, self.ensemble, is_weighted=self.weighting != "unweighted")
        signs = (sign.id for own in self._signs.values() for sign in own.values())
        factors = (factor.id for own in self._factors.values() for factor in own.values())
        require_fitting_jobs(self._session, self.ensemble, chain(signs, factors))
        self._refuse_contradictions(configurations)
        gaps = [
            *([] if self.weighting == "assume-positive" else self._sign_gaps(configurations)),
            *self._factor_gaps(configurations),
            *self._imported_gaps(configurations),
            *(self._unknown and [*self._unknown, "--unweighted drops all weights"]),
        ]
        if gaps:
            raise CstardbError("\n  ".join([f"the weights of {self.ensemble.name} are incomplete:", *gaps]))
        return [self.as_far_as_known(configuration) for configuration in configurations]

    def as_far_as_known(self, configuration: Selected) -> Weight:
        key, flavours = configuration.configuration_id, self.needed_signs(configuration)
        imported = self._imported.get(key)
        if self.importer and not imported:
            return Weight(1, 0.0, None, (), 1, 1)
        signs = self._known_signs(configuration, flavours)
        factors = [(self.terms[term], rows[key]) for term, rows in self._factors.items() if key in rows]
        variances = [row.ln_w_error**2 for _, row in factors if row.ln_w_error is not None]
        stated = 1 if not imported or imported.sign is None else imported.sign
        return Weight(
            sign=stated * math.prod(row.sign or 1 for row in signs),
            ln_w=(imported.ln_w if imported else 0.0) + math.fsum(n * row.ln_w for n, row in factors),
            variance=math.fsum(variances) if len(variances) == len(factors) and not imported else None,
            result_ids=(
                *((imported.id,) if imported else ()),
                *(row.id for row in signs),
                *(row.id for _, row in factors),
            ),
            missing_signs=len(flavours) - len(signs) + self._is_contradicted(configuration),
            missing_factors=len(self._factors) - len(factors) + self._lacks_more,
        )

    def needed_signs(self, configuration: Selected) -> list[Flavour]:
        if not self.importer:
            return self._signed
        imported = self._imported.get(configuration.configuration_id)
        if imported is None or imported.sign == 0:
            return []
        return self._signed if imported.sign is None else self._shifted

    def _known_signs(self, configuration: Selected, flavours: Iterable[Flavour]) -> list[CurrentSign]:
        return [row for f in flavours if (row := self._signs[f].get(configuration.field_id)) and row.sign]

    def _is_contradicted(self, configuration: Selected) -> bool:
        imported, flavours = self._imported.get(configuration.configuration_id), self._signed_as_imported
        if not (imported and imported.sign and flavours):
            return False
        signs = self._known_signs(configuration, flavours)
        return len(signs) == len(flavours) and math.prod(row.sign or 1 for row in signs) != imported.sign

    def _refuse_contradictions(self, configurations: Sequence[Selected]) -> None:
        if self.importer and (wrong := list(filter(self._is_contradicted, configurations))):
            names = ", ".join(flavour.name for flavour in self._signed_as_imported)
            raise CstardbError(
                f"the sign of the imported weight of {self.importer.name} contradicts that of {names} on "
                f"configurations {describe(wrong)}. If the table gave |W|, import it with --modulus --again. "
                "Otherwise withdraw what is wrong with `cstardb retract weight` or `cstardb retract sign`"
            )

    def _owner(self, flavour: Flavour) -> Ensemble:
        return self.ensemble if flavour in self.ensemble.flavours else self.ensemble.simulated

    def _imported_gaps(self, configurations: Sequence[Selected]) -> Iterator[str]:
        if self.importer and (
            missing := [c for c in configurations if c.configuration_id not in self._imported]
        ):
            whose = f" of {self.importer.name}" * (self.importer is not self.ensemble)
            yield f"the imported `weight`{whose} is missing on configurations {describe(missing)}"
            yield _WAYS_OUT

    def _sign_gaps(self, configurations: Sequence[Selected]) -> list[str]:
        lacking: dict[tuple[Ensemble, bool], dict[Selected, list[str]]] = defaultdict(
            lambda: defaultdict(list)
        )
        for configuration in configurations:
            for flavour in self.needed_signs(configuration):
                if not (row := self._signs[flavour].get(configuration.field_id)) or row.sign is None:
                    lacking[self._owner(flavour), bool(row)][configuration].append(flavour.name)
        gaps = [
            f"the sign of {', '.join(dict.fromkeys(chain(*affected.values())))}{self._in(owner)} is "
            f"{'undetermined' if was_tried else 'missing'} on configurations {describe(affected)}; "
            f"{remedy('sign', owner, list(affected), *['--again'] * was_tried)}"
            for (owner, was_tried), affected in sorted(lacking.items(), key=lambda item: item[0][1])
        ]
        return gaps and [
            *gaps,
            "--assume-positive takes such signs for +1, and --unweighted drops all weights",
        ]

    def _in(self, owner: Ensemble) -> str:
        return f" in {owner.name}" * (owner is not self.ensemble)

    def _factor_gaps(self, configurations: Sequence[Selected]) -> list[str]:
        names: dict[tuple[Selected, ...], list[str]] = defaultdict(list)
        computable: dict[Ensemble, set[Selected]] = defaultdict(set)
        needs_ms1 = False
        for term, rows in self._factors.items():
            if missing := tuple(c for c in configurations if c.configuration_id not in rows):
                owner = self.ensemble if self.terms[term] > 0 else self.ensemble.simulated
                names[missing].append(f"{term.name} of {term.flavour.name}{self._in(owner)}")
                if term.name in get_args(FactorKind):
                    computable[owner].update(missing)
                else:
                    needs_ms1 = True
        gaps = [
            f"the factor{'s' * (len(terms) > 1)} {', '.join(terms)} {'are' if len(terms) > 1 else 'is'} missing "
            f"on configurations {describe(missing)}"
            for missing, terms in names.items()
        ]
        gaps += [remedy("reweight", owner, list(affected)) for owner, affected in computable.items()]
        if needs_ms1:
            gaps.append(
                "twisted-mass factors come from ms1: measure them with that program, and `import run` again"
            )
        return gaps and [*gaps, _WAYS_OUT]
