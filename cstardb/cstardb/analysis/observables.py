"""The built-in observables and the imported columns of one ensemble."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from cstardb.analysis import physics
from cstardb.analysis.correlators import Correlators
from cstardb.analysis.flow import Scale, require_isotropic
from cstardb.analysis.inputs import Inputs, Series
from cstardb.analysis.masses import Masses
from cstardb.analysis.names import BUILT_IN, QUARKS, SPLITTINGS
from cstardb.analysis.sample import Averager
from cstardb.analysis.statistics.quantity import Quantity
from cstardb.analysis.unavailable import NotMeasuredError, UnavailableError
from cstardb.errors import CstardbError
from cstardb.options.analysis import Settings
from cstardb.storage.models import Ensemble
from cstardb.text.value_checks import column_name

_PHIS: dict[str, tuple[Callable[..., Quantity], tuple[str, ...]]] = {
    "phi0": (physics.phi0, ("t0", "m_pi", "m_kpm")),
    "phi1": (physics.phi1, ("t0", "m_pi", "m_kpm", "m_k0")),
    "phi2": (physics.phi2, ("t0", "m_kpm", "m_k0", "alpha_r")),
    "phi3": (physics.phi3, ("t0", "m_ds", "m_d0", "m_dpm")),
}


class Observables:
    def __init__(self, inputs: Inputs, settings: Settings) -> None:
        self.inputs, self.ensemble, self.settings = inputs, inputs.ensemble, settings
        self.averager = Averager(inputs, settings.weighting)
        self.findings, self._lattice = self.averager.findings, self.ensemble.simulation.lattice
        self._bulk = self._bulk_slices()
        self.correlators = Correlators(self.averager, settings.dressing)
        self.masses = Masses(self.averager, self.correlators, settings.windows or {}, self._bulk)
        self._known: dict[str, Quantity] = {}
        self._slices: dict[str, Quantity] = {}
        self._recipes = self._built_in()
        self._recipes |= {
            x: partial(self._own_or_stored, x, self._recipes.get(x)) for x in inputs.column_names
        }

    @cached_property
    def scale(self) -> Scale:
        return Scale(self.averager, self._bulk)

    @property
    def names(self) -> list[str]:
        return list(self._recipes)

    def spelling(self, name: str) -> str | None:
        """None for an unknown name. Tables are read in any letter case."""
        if name in self._recipes:
            return name
        return column_name(name) if column_name(name) in self.inputs.column_names else None

    def __getitem__(self, name: str) -> Quantity:
        if name not in self._known:
            self._known[name] = self._recipes[name]()
        return self._known[name]

    def slice(self, name: str, time: int) -> Quantity:
        measured = self.correlators[name]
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
        return self.masses.fit(meson).details

    def _bulk_slices(self) -> range | None:
        """Those far enough from open or SF boundaries. None for periodic time, where all slices are alike."""
        check_slices(self.ensemble, chosen := self.settings.slices)
        if self._lattice.time_boundary != "periodic":
            return range(chosen[0], chosen[1] + 1) if chosen else self._lattice.bulk_times
        if chosen:
            self.findings.warn(f"--slices has no effect on {self.ensemble.name}, whose time is periodic")
        return None

    def _built_in(self) -> dict[str, Callable[[], Quantity]]:
        groups, length = self.ensemble.simulation.groups, self._lattice.size[1]
        plaquettes = {"plaquette_su3": groups.su3, "plaquette_u1": groups.u1}
        return {
            **{name: partial(self._plaquette, name) for name, is_there in plaquettes.items() if is_there},
            "sign": lambda: self.averager.sample().mean_sign(),
            "t0": lambda: self.scale.t0(),
            "w0": lambda: self.scale.w0(),
            "a_fm": lambda: physics.lattice_spacing_fm(self["t0"], self.settings.sqrt_8t0_fm),
            "l_fm": lambda: length * self["a_fm"],
            "alpha_r": lambda: self.scale.alpha_r(),
            "charge": lambda: self.scale.charge(),
            "charge_squared": lambda: self.scale.charge(power=2),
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
            **{f"m_pcac_{quarks}": partial(self.masses.pcac_mass, meson) for meson, quarks in QUARKS.items()},
        }

    def _combine(self, formula: Callable[..., Quantity], names: tuple[str, ...]) -> Quantity:
        return formula(*(self[name] for name in names))

    def _plaquette(self, name: str) -> Quantity:
        return self._mean(name, self.inputs.chosen.plaquettes(name))

    def _own_or_stored(self, name: str, own: Callable[[], Quantity] | None) -> Quantity:
        """Decided here and not at the import, so that it does not matter which of the two came first."""
        if own and name not in self.inputs.replaced_on_request:
            way = f"to use it, import it with --replace {name}, or list it under `replace` in its recipe"
            with suppress(NotMeasuredError):
                if not (quantity := own()).replaced:
                    self.findings.warn(
                        f"the imported column {name} is not used, since {name} is measured; {way}"
                    )
                    return quantity
        series = self.inputs.columns([name])[name]
        self.inputs.require_one_version(name, series.result_ids)
        return replace(self._mean(name, series), replaced=BUILT_IN & {name})

    def _mean(self, name: str, series: Series) -> Quantity:
        if not series.values:
            raise NotMeasuredError(
                f"{name} is not known on any of the chosen configurations of {self.ensemble.name}"
            )
        sample, values = self.averager.tabulate(series)
        return sample.mean(values)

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
        return self.masses.fit(meson).mass

    def _mass(self, meson: str) -> Quantity:
        mass, (first, second) = self[f"{meson}_box"], self.correlators.pair(meson)
        lattice, u1 = self._lattice, self.ensemble.simulation.u1
        if not (charge := (first.operator.qhat - second.operator.qhat) / u1.invqel if u1 else 0.0):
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
            self.findings.warn(
                f"{upper} and {lower} are fitted in different windows, so excited states do not cancel in {name}"
            )
        return difference


def check_slices(ensemble: Ensemble, chosen: tuple[int, int] | None) -> None:
    if chosen and chosen[1] >= (count := ensemble.simulation.size_0):
        raise CstardbError(f"{ensemble.name} has the time slices 0-{count - 1}, and no slice {chosen[1]}")
