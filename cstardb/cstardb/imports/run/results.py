"""Joins the factors, spectra, flows and correlators of a run to its configurations and flavours."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from sqlalchemy import select

from cstardb.ensembles.rationals import new_rational, rational_of
from cstardb.imports.configurations import StoredReplica
from cstardb.imports.openqcd.data import RunData
from cstardb.imports.openqcd.measurements.factor_types import (
    FactorType,
    SeaFlavour,
    Share,
    named_shares,
    share_out,
)
from cstardb.imports.openqcd.measurements.ms1 import FactorFile
from cstardb.imports.openqcd.measurements.ms6 import CHANNELS, CorrelatorFile
from cstardb.imports.openqcd.quarks import Quark
from cstardb.imports.openqcd.sea import SeaDetails
from cstardb.imports.run.definition import term_of
from cstardb.imports.store import Incoming, Kind, Store
from cstardb.storage import bulk_rows, models
from cstardb.weights.source_estimates import combine

_FACTORS = Kind(
    "factors", models.Factor, "configuration_id term_id", "kind ln_w ln_w_error sources estimates", "superseded",
    lambda a, b: math.isclose(a, b, rel_tol=1e-13, abs_tol=1e-13),
)  # fmt: skip
# A computed range is more accurate than the three digits of a log.
_SPECTRA = Kind(
    "spectra", models.Spectrum, "field_id operator_id kappa", "qhat_min qhat_max", "kept",
    lambda a, b: math.isclose(a, b, rel_tol=0.05),
)  # fmt: skip
_FLOWS = Kind(
    "flows", models.Flow, "configuration_id gauge_group step every t_max", "", "compared",
    lambda a, b: bool(np.allclose(a, b, rtol=1e-9, atol=1e-12)),
)  # fmt: skip
_CORRELATORS = Kind(
    "correlators", models.Correlator, "configuration_id first_flavour_id second_flavour_id channel dressing",
    "source_time sources", "superseded", np.array_equal,
)  # fmt: skip


class RunResults:
    def __init__(
        self, store: Store, ensemble: models.Ensemble, replica: StoredReplica, data: RunData
    ) -> None:
        self._store, self._ensemble, self._replica, self._data = store, ensemble, replica, data
        self._simulation, self._warn = ensemble.simulation, store.journal.warn
        self._theories = list(
            store.session.scalars(select(models.Ensemble).filter_by(simulation_id=ensemble.simulation_id))
        )
        self._own = select(models.Configuration.id).filter_by(replica_id=replica.id)

    def store_factors(self, named: str | None) -> None:
        rows = [row for file, types in self._data.factors for row in self._factor_rows(file, types, named)]
        factor = models.Factor
        self._store.add(
            _FACTORS, rows, self._store.earlier(_FACTORS, factor.ln_w, factor.configuration_id.in_(self._own))
        )

    def store_spectra(self) -> None:
        rows, flavours = [], {f: self._quark(f) for theory in self._theories for f in theory.flavours}
        for quark, x in self._data.ranges:
            flavour = next((f for f, own in flavours.items() if own.matches(quark)), None)
            if flavour is None:
                self._stranger(f"the spectral ranges of {self._replica.name}", quark)
            elif x.number in self._data.mentions:
                key = self._replica.configurations[x.number].field_id, flavour.operator_id, flavour.kappa
                what = f"the spectral range of {flavour.name} on {self._replica.label(x.number)}"
                rows.append(Incoming(key, x.low, (x.low, x.high), x.place, what))
        fields = select(models.Configuration.field_id).filter_by(replica_id=self._replica.id)
        earlier = self._store.earlier(
            _SPECTRA, models.Spectrum.qhat_min, models.Spectrum.field_id.in_(fields)
        )
        self._store.add(_SPECTRA, rows, earlier)

    def store_flows(self) -> None:
        flow, point = models.Flow, models.FlowPoint
        # Periodic time averages over all slices, and they would take a hundred times the space.
        keeps_slices = self._simulation.time_boundary != "periodic"
        for file, _, numbers in self._data.flows:
            rows, places = [], {}
            for position, number, configuration_id in self._joined(numbers):
                key = configuration_id, file.group, file.step, file.every, file.times[-1]
                what = f"the flow of {self._replica.label(number)}"
                rows.append(Incoming(key, file.e_clover[position].mean(axis=1), (), str(file.path), what))
                places[configuration_id] = position
            earlier = self._earlier(
                _FLOWS, point.flow_id, point.t, point.e_clover, flow.gauge_group == file.group
            )
            points = (
                (flow_id, t, *values, file.slices(places[row.key[0]], n) if keeps_slices else None)
                for flow_id, row in self._store.add(_FLOWS, rows, earlier)
                for n, (t, values) in enumerate(zip(file.times, file.points(places[row.key[0]]), strict=True))
            )
            bulk_rows.insert_rows(
                self._store.session, point, "flow_id t e_clover e_plaquette charge slices", points
            )

    def store_correlators(self) -> None:
        if rows := [row for file in self._data.correlators for row in self._correlator_rows(file)]:
            point = models.CorrelatorPoint
            added = self._store.add(
                _CORRELATORS, rows, self._earlier(_CORRELATORS, point.correlator_id, point.t, point.value)
            )
            points = ((key, t, value) for key, row in added for t, value in enumerate(row.value.tolist()))
            bulk_rows.insert_rows(self._store.session, point, "correlator_id t value", points)

    def _factor_rows(
        self, file: FactorFile, types: list[FactorType] | None, named: str | None
    ) -> Iterator[Incoming]:
        for share in self._shares(file, types, named):
            flavour = next(f for f in self._ensemble.flavours if f.name == share.flavour)
            if share.rational and flavour.rational is None:
                flavour.rational = new_rational(share.rational)
            term = term_of(self._store, flavour, share.term)
            for position, number, configuration_id in self._joined(file.numbers):
                estimates = {
                    f"factor {place}, part {part}": sources
                    for place in share.places
                    for part, sources in enumerate(file.logarithms[place][position].tolist())
                }
                ln_w, error = combine(estimates)
                rest = share.kind, ln_w, error, min(map(len, estimates.values())), estimates
                what = f"the factor {share.kind} of {flavour.name} on {self._replica.label(number)}"
                yield Incoming((configuration_id, term.id), ln_w, rest, str(file.path), what)

    def _shares(self, file: FactorFile, types: list[FactorType] | None, named: str | None) -> list[Share]:
        flavours = [
            SeaFlavour(
                f.name,
                self._quark(f),
                f.multiplicity,
                rational_of(f) if f.rational else None,
                self._details(f),
            )
            for f in self._ensemble.flavours
        ]
        if types is None:
            return named_shares(named or "", file, flavours)
        shares = share_out(types, flavours, self._simulation.lattice.copies)
        for place in sorted(set(range(len(types))) - {place for share in shares for place in share.places}):
            self._warn(
                f"{file.path}: factor {place} ({types[place].name}, {types[place].quark}) is not stored: it is "
                f"surplus, or its quark, twisted mass or approximation is not one that {self._ensemble.name} simulated"
            )
        return shares

    def _correlator_rows(self, file: CorrelatorFile) -> Iterator[Incoming]:
        used = set[int]()
        pairs = {
            pair for theory in self._theories for pair in combinations_with_replacement(theory.flavours, 2)
        }
        for first, second in sorted(pairs, key=lambda pair: (pair[0].id, pair[1].id)):
            left, right = (
                [n for n, x in enumerate(file.quarks) if x and x.matches(self._quark(f))]
                for f in (first, second)
            )
            used.update(left, right)
            if not (found := [(i, j) for i in left for j in right if (min(i, j), max(i, j)) in file.values]):
                continue
            i, j = min(found, key=lambda pair: pair[0] > pair[1])
            # Swapping the quarks conjugates the contraction, and the spatial channels are its imaginary part.
            values = (
                file.values[i, j] if i <= j else file.values[j, i] * np.array([[1], [1], [-1], [-1], [-1]])
            )
            for position, number, configuration_id in self._joined(file.numbers):
                what = f"the correlator of {first.name},{second.name} on {self._replica.label(number)}"
                for channel, own in zip(CHANNELS, values[position], strict=True):
                    key = configuration_id, first.id, second.id, channel, file.dressing
                    yield Incoming(key, own, (file.source_time, file.sources), str(file.path), what)
        for place in sorted(set(range(len(file.quarks))) - used):
            self._stranger(f"{file.path}: the correlators", file.quarks[place] or "a twisted mass")

    def _joined(self, numbers: list[int] | list[int | None]) -> Iterator[tuple[int, int, int]]:
        """The position of each record that is stored, with the number and the id of its configuration."""
        for position, number in enumerate(numbers):
            if number is not None and number in self._data.mentions:
                yield position, number, self._replica.configurations[number].id

    def _earlier(self, kind: Kind, owner: Any, time: Any, value: Any, *conditions: Any) -> Any:
        """For results whose values are in a table of points."""
        model, points = kind.model, defaultdict(list)
        conditions = (model.configuration_id.in_(self._own), *conditions)
        query = select(owner, value).join(model, model.id == owner).where(*conditions).order_by(owner, time)
        for result_id, x in self._store.session.execute(query):
            points[result_id].append(x)
        return self._store.earlier(kind, model.id, *conditions, points=points)

    def _details(self, flavour: models.Flavour) -> SeaDetails:
        return SeaDetails.of(self._simulation.further, flavour.position)

    def _quark(self, flavour: models.Flavour) -> Quark:
        simulation, terms = self._simulation, self._details(flavour).boundary_terms
        return Quark.as_used(
            simulation.lattice, simulation.groups, flavour.kappa, flavour.operator.parameters, terms
        )

    def _stranger(self, what: str, quark: object) -> None:
        self._warn(
            f"{what} for a quark with {quark} are not stored: it is no flavour of {self._ensemble.name} or of a "
            "target. After `target add`, import again"
        )
