"""`run reweight`: which factors and sources are still to be computed, and how they are stored."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, cast, get_args

from msgspec.structs import replace
from sqlalchemy import Select, select
from sqlalchemy.orm import Session

from cstardb.ensembles.definition import function_of, independent_copies
from cstardb.ensembles.selection import Selected, configurations_of
from cstardb.errors import CstardbError
from cstardb.jobs.kind import (
    Delivery,
    Intake,
    Keep,
    PlannedTask,
    RejectedResult,
    Share,
    Subject,
    require_as_planned,
)
from cstardb.jobs.needs import CONFIGURATIONS, OF_CONFIGURATION, Needs, has_jobs, has_weights, own_jobs
from cstardb.kinds.measurement import MeasurementKind, require_supported_operator
from cstardb.kinds.sign import COMPOSES_WEIGHTS, SignKind, sign_requests, store_signs
from cstardb.options.jobs import MAX_STEPS, Reweight, Sign
from cstardb.storage import models
from cstardb.storage.models.views import current_factor
from cstardb.weights.composition import CurrentFactor, current_factors
from cstardb.weights.rationals import coarse_rationals
from cstardb.weights.source_estimates import combine
from cstardb_compute.schema.physics import Lattice, bare_mass
from cstardb_compute.schema.reweight import (
    Estimates,
    FactorKind,
    FactorRequest,
    Quark,
    ReweightOutput,
    ReweightRequest,
)

# |Q̂| moves about twice as fast as the mass.
_SPEED_OF_Q_HAT = 2.5
# While ‖M − 1‖ stays below this, the estimates have a finite fourth moment, so their error can be trusted.
_LARGEST_DEVIATION = 0.13
# The variance of one pole's exponent, for each component of η and unit of (δm)², as found on 4⁴ fields.
_VARIANCE_DENSITY = 0.005
_LARGEST_VARIANCE = 0.1

# An imported weight has the factors that a target inherits.
_TERMS = f"""SELECT k.id AS piece FROM ensemble_term t JOIN weight_term k ON k.id = t.term_id
    WHERE t.ensemble_id = e.id AND (NOT {has_weights("COALESCE(e.parent_id, e.id)")} OR NOT k.inherited)"""
# Twisted-mass factors can only be imported.
_IS_COMPUTABLE = f"""EXISTS (
    SELECT 1 FROM ensemble_flavour ef JOIN weight_term k ON k.flavour_id = ef.flavour_id, {CONFIGURATIONS}
        AND ef.ensemble_id = e.id AND NOT k.removed AND k.name IN {get_args(FactorKind)}
        AND NOT EXISTS (SELECT 1 FROM factor x WHERE x.term_id = k.id AND {OF_CONFIGURATION}))"""


class ReweightKind(MeasurementKind[Reweight, ReweightRequest]):
    name = "reweight"
    request_type = ReweightRequest
    is_optional = False
    needs = Needs(
        wants=_TERMS,
        has=f"SELECT x.term_id AS piece FROM factor x WHERE {OF_CONFIGURATION}",
        jobs=own_jobs("reweight"),
        concerns=f"{COMPOSES_WEIGHTS} AND EXISTS ({_TERMS}) OR {has_jobs('reweight')}",
        is_computable=_IS_COMPUTABLE,
    )

    def plan(self, session: Session, ensemble: models.Ensemble) -> list[PlannedTask]:
        require_supported_operator(ensemble)
        terms = [term for f in ensemble.flavours for term in f.terms if term.name in get_args(FactorKind)]
        if not terms:
            raise CstardbError(
                f"no flavour of {ensemble.name} has a `rational`, so there is no factor to compute; "
                "`cstardb run sign` gives its signs"
            )
        # Flavours of one operator stand together, so that the job builds it once.
        terms.sort(key=lambda term: term.flavour.operator_id)
        known = {
            term: {} if self.options.again else current_factors(session, ensemble, term) for term in terms
        }
        chosen, limit = self.selection.apply(session, ensemble), self.options.max_iterations
        signs = sign_requests(session, ensemble, chosen, Sign(ensemble.name, max_iterations=limit))
        lattice, tasks = ensemble.simulation.lattice, []
        for configuration in chosen:
            missing = (
                self._request(lattice, t, configuration, known[t].get(configuration.configuration_id))
                for t in terms
            )
            request = ReweightRequest(limit, tuple(filter(None, missing)), signs.get(configuration))
            if request.factors or request.signs:
                tasks.append(PlannedTask.on(configuration, request))
        return tasks

    def warnings(
        self, session: Session, ensemble: models.Ensemble, planned: Sequence[PlannedTask]
    ) -> list[str]:
        return coarse_rationals(ensemble)

    @staticmethod
    def narrow(request: ReweightRequest, subject: Subject, keep: Keep) -> ReweightRequest | None:
        # Whatever the number of sources: further ones must wait for those that they add to.
        factors = tuple(
            factor
            for factor in request.factors
            if keep(("factor", subject.configuration_id, subject.flavour_id(factor.flavour), factor.kind), 0)
        )
        signs = SignKind.narrow(request.signs, subject, keep) if request.signs else None
        return replace(request, factors=factors, signs=signs) if factors or signs else None

    @staticmethod
    def shares(request: ReweightRequest) -> Iterator[Share]:
        yield from SignKind.shares(request.signs) if request.signs else ()
        for factor in request.factors:
            sources, poles = len(range(*factor.sources)), len(factor.simulated.rational.shifts)
            if factor.kind == "mass":
                yield Share(factor.part, factor.copies * poles, sources, factor.steps)
            elif factor.kind == "rat":
                yield Share(factor.part, factor.copies, sources)
            else:
                yield Share(factor.part, 1)

    @staticmethod
    def store(request: ReweightRequest, delivery: Delivery) -> None:
        output = delivery.output(ReweightOutput)
        if len(output.factors) != len(request.factors) or (output.signs is None) != (request.signs is None):
            raise RejectedResult("it holds other factors than the job asked for")
        if request.signs and output.signs:
            store_signs(delivery, request.signs, output.signs)
        terms = delivery.intake.once(_terms)
        for asked, estimates in zip(request.factors, output.factors, strict=True):
            is_exact = asked.kind == "eo"
            term_id, *now = terms.get((asked.flavour, asked.kind), (None,))
            require_as_planned(now == [asked.multiplicity, asked.dirac, asked.simulated, asked.target])
            if {len(values) for values in estimates.values()} != {
                1 if is_exact else len(range(*asked.sources))
            }:
                raise RejectedResult(
                    f"the factor {asked.kind} of {asked.flavour} has other sources than the job asked for"
                )
            if asked.extends is not None:
                estimates = _joined(
                    delivery.intake.once(_extended_estimates).get(asked.extends) or {}, estimates
                )
            ln_w, error = combine(estimates)
            delivery.add_result(
                models.Factor,
                builds_on=asked.extends,
                configuration_id=delivery.task.configuration_id,
                term_id=term_id,
                kind=asked.kind,
                ln_w=ln_w,
                ln_w_error=0.0 if is_exact else error,
                sources=None if is_exact else asked.sources[1],
                steps=asked.steps if asked.kind == "mass" else None,
                estimates=None if is_exact else estimates,
            )

    @staticmethod
    def settings_of_results(ensemble: models.Ensemble) -> Select[*tuple[Any, ...]]:
        # A target shares the factor `rat` with its parent, but its own factors say more.
        flavours = [f for f in ensemble.flavours if f.simulated_id] or ensemble.flavours
        view, terms = current_factor.c, [term.id for flavour in flavours for term in flavour.terms]
        return select(view.id, view.sources).where(
            view.configuration_id.in_(configurations_of(ensemble)),
            view.term_id.in_(terms),
            view.sources.is_not(None),
        )

    def _request(
        self, lattice: Lattice, term: models.WeightTerm, configuration: Selected, known: CurrentFactor | None
    ) -> FactorRequest | None:
        # Exact and imported factors have no sources to add to.
        if known and (
            known.sources is None or known.kind != term.name or known.sources >= self.options.sources
        ):
            return None
        flavour = term.flavour
        simulated, target = _quarks(flavour)
        steps = 1
        if term.name == "mass":
            steps = (
                (known and known.steps) or self.options.steps or automatic_steps(lattice, simulated, target)
            )
            if self.options.steps not in (None, steps):
                raise CstardbError(
                    f"the factor mass of {flavour.name} on {configuration.label} has {steps} steps, and further "
                    "sources need the same; leave out --steps, or start afresh with --again"
                )
        return FactorRequest(
            kind=cast(FactorKind, term.name),
            flavour=flavour.name,
            multiplicity=flavour.multiplicity,
            copies=independent_copies(flavour, lattice),
            dirac=flavour.operator.parameters,
            simulated=simulated,
            target=target,
            steps=steps,
            sources=(known.sources or 0 if known else 0, self.options.sources),
            extends=known.id if known else None,
        )


def _quarks(flavour: models.Flavour) -> tuple[Quark, Quark]:
    """As simulated, and as reweighted to."""
    simulated, target = (Quark(f.kappa, function_of(f)) for f in (flavour.simulated or flavour, flavour))
    return simulated, target


def automatic_steps(lattice: Lattice, simulated: Quark, target: Quark) -> int:
    """Few enough to be cheap, and enough that no single estimate has a long tail."""
    shift = abs(bare_mass(target.kappa) - bare_mass(simulated.kappa))
    lowest = min(simulated.rational.range[0], target.rational.range[0])
    resolvents = max(
        abs(nu - mu) / (math.hypot(lowest, nu) * math.hypot(lowest, mu))
        for nu, mu in simulated.rational.shifts
    )
    for_low_modes = _SPEED_OF_Q_HAT * resolvents / _LARGEST_DEVIATION
    for_volume = math.sqrt(_VARIANCE_DENSITY * 6 * lattice.copies * lattice.volume / _LARGEST_VARIANCE)
    steps = max(1, math.ceil(shift * max(for_low_modes, for_volume)))
    if steps > MAX_STEPS:
        raise CstardbError(
            f"the bare mass moves by {shift:.3g}, which would take {steps} steps; that is too far to reweight"
        )
    return steps


def _terms(intake: Intake) -> dict[tuple[str, str], tuple[object, ...]]:
    """The id of each, and what its factor depends on."""
    return {
        (f.name, term.name): (term.id, f.multiplicity, f.operator.parameters, *_quarks(f))
        for f in intake.ensemble.flavours
        for term in f.terms
        if f.rational
    }


def _extended_estimates(intake: Intake) -> dict[int, Estimates | None]:
    ids = {factor["extends"] for task in intake.tasks for factor in task.request["factors"]}
    query = select(models.Factor.id, models.Factor.estimates).where(models.Factor.id.in_(ids))
    return dict(intake.session.execute(query).all())


def _joined(earlier: Estimates, further: Estimates) -> Estimates:
    if earlier.keys() != further.keys():
        raise RejectedResult("its parts differ from those of the factor that it extends")
    return {part: [*earlier[part], *further[part]] for part in earlier}


KIND = ReweightKind
