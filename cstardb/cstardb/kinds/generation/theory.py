"""The action that an ensemble stands for, if the RHMC can sample it."""

from cstardb.ensembles.rationals import function_of, independent_copies
from cstardb.errors import CstardbError
from cstardb.kinds.options import require_implemented_physics
from cstardb.storage.models import Ensemble
from cstardb_compute.schema.generate import SeaQuark, Theory


def theory_of(ensemble: Ensemble) -> Theory:
    simulation = ensemble.simulation
    if ensemble.parent:
        raise CstardbError(
            f"{ensemble.name} is a target, and shares the configurations of {ensemble.parent.name}; generate those, "
            "or add an ensemble with the target's masses"
        )
    require_implemented_physics(ensemble, "generate")
    if any(name.startswith("twisted") and any(numbers) for name, numbers in simulation.further.items()):
        raise CstardbError(
            f"{ensemble.name} was simulated with a twisted mass, which its weights undo and cstardb does not "
            "simulate; add an ensemble without it, and name this one as --start-ensemble"
        )
    lattice = simulation.lattice
    try:
        quarks = tuple(
            SeaQuark(f.name, f.operator.parameters, f.kappa, function_of(f), independent_copies(f, lattice))
            for f in ensemble.flavours
        )
    except CstardbError as error:
        raise CstardbError(f"cannot generate {ensemble.name}: {error}") from None
    return Theory(simulation.su3, simulation.u1, quarks)
