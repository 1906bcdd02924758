"""The observables that `analyse` knows, each as a `pyerrors.Obs`."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pyerrors import Obs
from sqlalchemy import select

from cstardb.analysis import formulas
from cstardb.analysis.averages import Averager, NotMeasuredError
from cstardb.analysis.bulk_region import bulk_slices
from cstardb.analysis.mesons import ALL_MESONS, QUARKS, Mesons
from cstardb.analysis.scale import Scale
from cstardb.analysis.settings import Settings
from cstardb.ensembles.configurations import configurations_of
from cstardb.errors import CstardbError
from cstardb.storage.models import Measurement
from cstardb.storage.models.views import current_measurement
from cstardb.text.value_checks import column_name

_PHIS: dict[str, tuple[Callable[..., Obs], tuple[str, ...]]] = {
    "phi0": (formulas.phi0, ("t0", "m_pi", "m_kpm")),
    "phi1": (formulas.phi1, ("t0", "m_pi", "m_kpm", "m_k0")),
    "phi2": (formulas.phi2, ("t0", "m_kpm", "m_k0", "alpha_r")),
    "phi3": (formulas.phi3, ("t0", "m_ds", "m_d0", "m_dpm")),
}
_SPLITTINGS = {"dm_k": ("m_k0", "m_kpm"), "dm_d": ("m_dpm", "m_d0")}


class Observables:
    def __init__(self, averager: Averager, settings: Settings) -> None:
        if unknown := set(settings.windows) - {ALL_MESONS, *QUARKS}:
            raise CstardbError(f"a fit window belongs to one of {', '.join(QUARKS)}, not to {min(unknown)!r}")
        slices = bulk_slices(averager, settings.slices)
        self.averager, self.scale = averager, Scale(averager, slices)
        self.mesons = Mesons(averager, settings.dressing, settings.windows, slices)
        self._lattice, self._known = averager.ensemble.simulation.lattice, dict[str, Obs]()
        self._recipes = self._built_in(settings.sqrt_8t0_fm)
        measured = select(Measurement.name).where(
            Measurement.configuration_id.in_(configurations_of(averager.ensemble))
        )
        self._imported = sorted(averager.session.scalars(measured.distinct()))
        self._recipes |= {name: partial(self._measured, name) for name in self._imported}

    @property
    def names(self) -> list[str]:
        return list(self._recipes)

    def __getitem__(self, name: str) -> Obs:
        # Tables are read in any letter case.
        name = (
            column_name(name) if name not in self._recipes and column_name(name) in self._imported else name
        )
        if name not in self._recipes:
            raise CstardbError(
                f"{self.averager.ensemble.name} has no observable {name!r}; it has {', '.join(self.names)}"
            )
        if name not in self._known:
            self._known[name] = self._recipes[name]()
        return self._known[name]

    def is_built_in(self, name: str) -> bool:
        """A measurement of the same name takes the place of a built-in observable."""
        return name not in self._imported

    def details(self, name: str) -> dict[str, Any] | None:
        """The fit behind a mass."""
        meson = name.removesuffix("_mev").removesuffix("_box")
        if meson not in QUARKS or not self.is_built_in(name):
            return None
        fit = self.mesons.fit(meson)
        quality = {key: getattr(fit, key) for key in ("chi2", "chi2_expected", "p_value")}
        return {"window": list(fit.window), "dressing": self.mesons.correlator(meson)[1]} | quality

    def _built_in(self, sqrt_8t0_fm: float) -> dict[str, Callable[[], Obs]]:
        groups, length = self.averager.ensemble.simulation.groups, self._lattice.size[1]
        plaquettes = ["plaquette_su3"] * groups.su3 + ["plaquette_u1"] * groups.u1
        return {
            **{name: partial(self._plaquette, name) for name in plaquettes},
            "sign": lambda: self.averager.sample().mean_sign(),
            "t0": lambda: self.scale.t0,
            "a_fm": lambda: formulas.lattice_spacing_fm(self["t0"], sqrt_8t0_fm),
            "l_fm": lambda: length * self["a_fm"],
            "alpha_r": lambda: self.scale.alpha_r,
            "charge": self.scale.charge,
            "charge_squared": partial(self.scale.charge, power=2),
            "photon_mev": self._photon,
            **{f"{meson}_box": partial(self._box_mass, meson) for meson in QUARKS},
            **{meson: partial(self._mass, meson) for meson in QUARKS},
            **{name: partial(self._combine, lambda a, b: a - b, pair) for name, pair in _SPLITTINGS.items()},
            **{
                f"{name}_mev": partial(self._combine, formulas.in_mev, (name, "a_fm"))
                for name in (*QUARKS, *_SPLITTINGS)
            },
            "m_pi_l": lambda: length * self["m_pi_box"],
            **{name: partial(self._combine, *recipe) for name, recipe in _PHIS.items()},
        }

    def _combine(self, formula: Callable[..., Obs], names: tuple[str, ...]) -> Obs:
        return formula(*(self[name] for name in names))

    def _plaquette(self, name: str) -> Obs:
        known = {
            c.configuration_id: x for c in self.averager.configurations if (x := getattr(c, name)) is not None
        }
        return self._mean(name, known, [])

    def _measured(self, name: str) -> Obs:
        view = current_measurement.c
        query = select(view.configuration_id, view.value, view.id).where(view.name == name)
        rows = self.averager.chosen_rows(current_measurement, query)
        return self._mean(name, {key: value for key, value, _ in rows}, [result for *_, result in rows])

    def _mean(self, name: str, known: dict[int, float], result_ids: list[int]) -> Obs:
        if not known:
            raise NotMeasuredError(
                f"{name} is not known on any of the chosen configurations of {self.averager.ensemble.name}"
            )
        sample = self.averager.sample(known, result_ids)
        return sample.mean(sample.table(known))

    def _photon(self) -> Obs:
        if not (self.averager.ensemble.simulation.groups.u1 and formulas.is_cstar_cube(self._lattice)):
            raise NotMeasuredError("the photon energy needs a U(1) field in a cubic box with cstar = 3")
        return formulas.in_mev(formulas.photon_energy(self._lattice.size[1]), self["a_fm"])

    def _box_mass(self, meson: str) -> Obs:
        return self.mesons.fit(meson).mass

    def _mass(self, meson: str) -> Obs:
        box_mass, charge = self[f"{meson}_box"], self.mesons.charge(meson)
        if charge and formulas.is_cstar_cube(self._lattice):
            return formulas.mass_in_infinite_volume(
                box_mass, self["alpha_r"] * charge**2, self._lattice.size[1]
            )
        if charge:
            self.averager.findings.warn(
                "no finite-volume correction was made to the charged masses: it is known for a cubic box with cstar = 3"
            )
        return box_mass
