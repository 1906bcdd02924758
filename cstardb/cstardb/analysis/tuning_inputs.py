"""Gathers the φ's of ensembles and targets for `tune`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from sqlalchemy import select

from cstardb.analysis.formulas import PUBLISHED_LINE
from cstardb.analysis.means import analyse
from cstardb.analysis.quark_roles import roles
from cstardb.analysis.settings import Settings
from cstardb.analysis.tuning import propose
from cstardb.ensembles.definition import find_ensemble
from cstardb.errors import CstardbError
from cstardb.records.results import Analysis, Tuning
from cstardb.storage.database import Database
from cstardb.storage.models import Ensemble
from cstardb.text.value_checks import NUMBER


def tune(database: Database, names: Sequence[str], goals: Mapping[str, float], settings: Settings) -> Tuning:
    """A single name stands for that ensemble and those of its targets that can be analysed."""
    if unknown := set(goals) - set(PUBLISHED_LINE):
        raise CstardbError(f"tune knows {', '.join(PUBLISHED_LINE)}, not {min(unknown)!r}")
    if not names:
        raise CstardbError("name the ensembles or targets to tune from")
    with database.read() as session:
        named = [find_ensemble(session, name) for name in dict.fromkeys(names)]
        relatives = select(Ensemble).filter_by(simulation_id=named[0].simulation_id).order_by(Ensemble.id)
        ensembles = list(session.scalars(relatives)) if len(named) == 1 else named
        for ensemble in ensembles:
            if _theory(ensemble) != _theory(named[0]):
                raise CstardbError(
                    f"{ensemble.name} differs from {named[0].name} in more than its masses and its volume"
                )
        kappas = {
            ensemble.name: {flavour.name: flavour.kappa for flavour in ensemble.flavours}
            for ensemble in ensembles
        }
        goals = {phi: NUMBER.check(phi, value) for phi, value in (goals or _default_goals(named[0])).items()}
        parent = named[0].simulated.name
    analyses: dict[str, Analysis] = {}
    warnings = []
    for name in kappas:
        try:
            analyses[name] = analyse(database, name, list(goals), settings)
            warnings += [f"{name}: {warning}" for warning in analyses[name].warnings]
        except CstardbError as error:
            if name in names:
                raise
            warnings.append(f"{name} is left out: {str(error).splitlines()[0].rstrip(':')}")
    phis = {name: {phi: analysis[phi] for phi in goals} for name, analysis in analyses.items()}
    tuning = propose(parent, {name: kappas[name] for name in analyses}, phis, goals)
    used = {name: analysis.id for name, analysis in analyses.items()}
    return replace(tuning, warnings=(*tuning.warnings, *warnings), analyses=used)


def _theory(ensemble: Ensemble) -> object:
    simulation = ensemble.simulation
    return simulation.su3, simulation.u1, [(f.name, f.multiplicity, f.operator_id) for f in ensemble.flavours]


def _default_goals(ensemble: Ensemble) -> dict[str, float]:
    """Those goals of the RC* paper's line of constant physics that the flavours can move."""
    quark = roles(ensemble.flavours).get
    applies = {
        "phi0": quark("s") is not quark("d"),
        "phi1": True,
        "phi2": quark("u") is not quark("d") and ensemble.simulation.groups.u1,
        "phi3": quark("c") is not None,
    }
    return {phi: value for phi, value in PUBLISHED_LINE.items() if applies[phi]}
