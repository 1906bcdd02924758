"""The built-in observables and the imported columns of one ensemble."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.analysis import physics
from cstardb.analysis.averages import Averager
from cstardb.analysis.bulk_region import bulk_slices
from cstardb.analysis.correlators import Correlators
from cstardb.analysis.flow.choice import require_isotropic
from cstardb.analysis.flow.scale import Scale
from cstardb.analysis.masses import Masses
from cstardb.analysis.mesons import Mesons
from cstardb.analysis.names import BUILT_IN, QUARKS, SPLITTINGS, replaced_on_request
from cstardb.analysis.program_versions import require_one_version
from cstardb.analysis.settings import Settings
from cstardb.analysis.statistics.quantity import Quantity
from cstardb.analysis.unavailable import NotMeasuredError, UnavailableError
from cstardb.ensembles.configurations import configurations_of
from cstardb.ensembles.selection import Selected
from cstardb.storage.models import Ensemble, Measurement, Result, Retraction
from cstardb.storage.models.views import current_measurement, foreign_job
from cstardb.text.value_checks import column_name

_PHIS: dict[str, tuple[Callable[..., Quantity], tuple[str, ...]]] = {
    "phi0": (physics.phi0, ("t0", "m_pi", "m_kpm")),
    "phi1": (physics.phi1, ("t0", "m_pi", "m_kpm", "m_k0")),
    "phi2": (physics.phi2, ("t0", "m_kpm", "m_k0", "alpha_r")),
    "phi3": (physics.phi3, ("t0", "m_ds", "m_d0", "m_dpm")),
}


class Observables:
    def __init__(
        self, session: Session, ensemble: Ensemble, configurations: list[Selected], settings: Settings
    ) -> None:
        self.averager = averager = Averager(session, ensemble, configurations, settings.weighting)
        self.ensemble, slices = ensemble, bulk_slices(averager, settings.slices)
        self.scale, self.correlators = Scale(averager, slices), Correlators(averager, settings.dressing)
        self.masses = Masses(averager, settings.windows, slices)
        self.mesons = Mesons(averager, self.correlators, self.masses)
        self._lattice, self._known = ensemble.simulation.lattice, dict[str, Quantity]()
        self._slices: dict[str, Quantity] = {}
        foreign = select(foreign_job.c.activity_id).filter_by(ensemble_id=ensemble.id)
        standing = (
            select(Measurement.name, Result.activity_id.in_(foreign))
            .join(Result)
            .where(
                Measurement.configuration_id.in_(configurations_of(ensemble)),
                ~select(Retraction).where(Retraction.result_id == Measurement.id).exists(),
            )
        )
        names = session.execute(standing.distinct()).all()
        self.columns = sorted(name for name, is_foreign in names if not is_foreign)
        self.of_other_quarks = {name for name, is_foreign in names if is_foreign}
        self._recipes = self._built_in(settings.sqrt_8t0_fm)
        self._recipes |= {x: partial(self._own_or_stored, x, self._recipes.get(x)) for x in self.columns}

    @property
    def names(self) -> list[str]:
        return list(self._recipes)

    def spelling(self, name: str) -> str | None:
        """None for an unknown name. Tables are read in any letter case."""
        if name in self._recipes:
            return name
        return column_name(name) if column_name(name) in self.columns else None

    def __getitem__(self, name: str) -> Quantity:
        if name not in self._known:
            self._known[name] = self._recipes[name]()
        return self._known[name]

    def slice(self, name: str, time: int) -> Quantity:
        measured = self.mesons.correlator(name)
        if time not in range(measured.first, length := measured.table.shape[1]):
            raise UnavailableError(f"{name} has the times {measured.first}-{length - 1}, and no time {time}")
        if (key := f"{measured.name}[{time}]") not in self._slices:
            self._slices[key] = measured.sample.mean(measured.table[:, time])
        return self._slices[key]

    @property
    def ingredients(self) -> dict[str, Quantity]:
        """All that has been worked out so far."""
        return self.masses.worked_out | self._slices | self._known

    def details(self, name: str) -> dict[str, Any] | None:
        """The fit behind a mass."""
        meson = name.removesuffix("_mev").removesuffix("_box")
        if meson not in QUARKS or {name, meson, f"{meson}_box"} & self[name].replaced:
            return None
        return self.mesons.fit(meson).details

    def _built_in(self, sqrt_8t0_fm: float) -> dict[str, Callable[[], Quantity]]:
        groups, length = self.ensemble.simulation.groups, self._lattice.size[1]
        plaquettes = ["plaquette_su3"] * groups.su3 + ["plaquette_u1"] * groups.u1
        return {
            **{name: partial(self._plaquette, name) for name in plaquettes},
            "sign": lambda: self.averager.sample().mean_sign(),
            "t0": lambda: self.scale.t0,
            "w0": self.scale.w0,
            "a_fm": lambda: physics.lattice_spacing_fm(self["t0"], sqrt_8t0_fm),
            "l_fm": lambda: length * self["a_fm"],
            "alpha_r": lambda: self.scale.alpha_r,
            "charge": self.scale.charge,
            "charge_squared": partial(self.scale.charge, power=2),
            "photon_mev": self._photon,
            **{f"{meson}_box": partial(self._box_mass, meson) for meson in QUARKS},
            **{meson: partial(self._mass, meson) for meson in QUARKS},
            **{name: partial(self._splitting, name) for name in SPLITTINGS},
            **{
                f"{name}_mev": partial(self._combine, physics.in_mev, (name, "a_fm"))
                for name in (*QUARKS, *SPLITTINGS)
            },
            "m_pi_l": self._m_pi_l,
            **{name: partial(self._combine, *recipe) for name, recipe in _PHIS.items()},
            **{f"m_pcac_{quarks}": partial(self.mesons.pcac_mass, meson) for meson, quarks in QUARKS.items()},
        }

    def _combine(self, formula: Callable[..., Quantity], names: tuple[str, ...]) -> Quantity:
        return formula(*(self[name] for name in names))

    def _plaquette(self, name: str) -> Quantity:
        known = {
            c.configuration_id: x for c in self.averager.configurations if (x := getattr(c, name)) is not None
        }
        return self._mean(name, known, [])

    def _own_or_stored(self, name: str, own: Callable[[], Quantity] | None) -> Quantity:
        """Decided here and not at the import, so that it does not matter which of the two came first."""
        if own and name not in replaced_on_request(self.averager.session, self.ensemble):
            way = f"to use it, import it with --replace {name}, or list it under `replace` in its recipe"
            with suppress(NotMeasuredError):
                if not (quantity := own()).replaced:
                    self.averager.findings.warn(
                        f"the imported column {name} is not used, since {name} is measured; {way}"
                    )
                    return quantity
        return self._measured(name)

    def _measured(self, name: str) -> Quantity:
        view = current_measurement.c
        query = select(view.configuration_id, view.value, view.id).filter_by(
            name=name, ensemble_id=self.ensemble.id
        )
        rows = self.averager.chosen_rows(current_measurement, query)
        require_one_version(self.averager.session, name, [row.id for row in rows])
        mean = self._mean(name, {key: value for key, value, _ in rows}, [result for *_, result in rows])
        return replace(mean, replaced=BUILT_IN & {name})

    def _mean(self, name: str, known: dict[int, float], result_ids: list[int]) -> Quantity:
        if not known:
            raise NotMeasuredError(
                f"{name} is not known on any of the chosen configurations of {self.ensemble.name}"
            )
        sample = self.averager.sample(known, result_ids)
        return sample.mean(sample.table(known))

    def _m_pi_l(self) -> Quantity:
        mass = self["m_pi_box"]
        require_isotropic(self.ensemble, "m_pi_l")
        return self._lattice.size[1] * mass

    def _photon(self) -> Quantity:
        if not (self.ensemble.simulation.groups.u1 and physics.is_cstar_cube(self._lattice)):
            raise NotMeasuredError("the photon energy needs a U(1) field in a cubic box with cstar = 3")
        energy: Quantity = physics.in_mev(physics.photon_energy(self._lattice.size[1]), self["a_fm"])
        return energy

    def _box_mass(self, meson: str) -> Quantity:
        return self.mesons.fit(meson).mass

    def _mass(self, meson: str) -> Quantity:
        mass, charge, lattice = self[f"{meson}_box"], self.mesons.charge(meson), self._lattice
        if not charge:
            return mass
        if not lattice.cstar:
            raise UnavailableError(
                f"without C* boundaries, the finite-volume shift of the charged {meson} depends on how the photon "
                f"was treated, and is not known; {meson}_box is the mass with that shift"
            )
        coupling, xi = self["alpha_r"] * charge**2, physics.box_constants(lattice)
        corrected: Quantity = physics.mass_in_infinite_volume(mass, coupling, lattice.size[1], xi)
        return corrected

    def _splitting(self, name: str) -> Quantity:
        upper, lower = SPLITTINGS[name]
        difference, fits = self[upper] - self[lower], [self.details(meson) for meson in (upper, lower)]
        if len({(*fit["window"], fit["states"]) for fit in fits if fit}) > 1:
            self.averager.findings.warn(
                f"{upper} and {lower} are fitted in different windows, so excited states do not cancel in {name}"
            )
        return difference
