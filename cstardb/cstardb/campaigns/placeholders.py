"""The parameters of an ensemble, as a recipe names them."""

from collections.abc import Iterator
from typing import NamedTuple

from cstardb.edits.consequences import dependency
from cstardb.storage.models import Ensemble, Flavour
from cstardb_compute.schema.physics import bare_mass


class Parameter(NamedTuple):
    text: str
    dependencies: tuple[str, ...]
    """The attributes whose amendment changes it."""


def may_differ(dependency: str) -> bool:
    """Between an ensemble and its targets."""
    return dependency.startswith(("kappa ", "rational "))


def parameters_of(ensemble: Ensemble) -> dict[str, Parameter]:
    simulation, found = ensemble.simulation, {}
    columns = {name: f"size_{mu}" for mu, name in enumerate(("nt", "l1", "l2", "l3"))}
    columns |= {"cstar": "cstar", "beta": "su3_beta", "c0": "su3_c0"}
    columns |= {"alpha": "u1_alpha", "invqel": "u1_invqel", "c0_u1": "u1_c0"}
    for name, column in columns.items():
        if (value := getattr(simulation, column)) is not None:
            found[name] = Parameter(str(value), (dependency(column),))
    number = ("open", "SF", "open-SF", "periodic").index(simulation.time_boundary)
    found["boundary_type"] = Parameter(str(number), (dependency("time_boundary"),))
    # An input file that names them then serves for periodic time too, where they have no effect.
    unused = (1.0,) if simulation.time_boundary == "periodic" else ()
    for name, group in (("cG", "su3"), ("cG_u1", "u1")):
        if getattr(simulation.groups, group) and (cG := simulation.further.get(f"{group} cG", unused)):
            found[name] = Parameter(str(cG[0]), (dependency(f"{group} cG"),))
    for flavour in ensemble.flavours:
        for name, attribute, values in _of_flavour(flavour, unused):
            own = Parameter(" ".join(map(str, values)), (dependency(attribute, flavour),))
            found[f"{flavour.name}.{name}"] = own
    if kappas := [found[f"{flavour.name}.kappa"] for flavour in ensemble.flavours]:
        found["kappa"] = Parameter(" ".join(x.text for x in kappas), tuple(x.dependencies[0] for x in kappas))
    return found


def _of_flavour(flavour: Flavour, unused: tuple[float, ...]) -> Iterator[tuple[str, str, tuple[float, ...]]]:
    dirac = flavour.operator.parameters
    yield "kappa", "kappa", (flavour.kappa,)
    yield "mass", "kappa", (bare_mass(flavour.kappa),)
    yield "multiplicity", "multiplicity", (flavour.multiplicity,)
    yield from ((name, "operator", (getattr(dirac, name),)) for name in ("qhat", "csw_su3", "csw_u1"))
    yield "theta", "operator", dirac.theta
    if cF := unused if flavour.operator.cf is None else (flavour.operator.cf,):
        yield "cF", "operator", cF
    if rational := flavour.rational:
        yield "degree", "rational", (rational.degree,)
        yield "range", "rational", (rational.range_min, rational.range_max)
