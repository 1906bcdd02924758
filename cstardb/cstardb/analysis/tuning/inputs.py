"""Gathers the observables of ensembles and targets for `tune`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from cstardb.analysis.analyser import Analyser, conclude
from cstardb.analysis.physics import PUBLISHED_LINE
from cstardb.analysis.quark_roles import roles
from cstardb.analysis.settings import Settings
from cstardb.analysis.statistics.gamma import Mode
from cstardb.analysis.tuning.proposal import propose
from cstardb.ensembles.definition import family_of, find_ensemble
from cstardb.errors import CstardbError
from cstardb.records.results import Tuning
from cstardb.storage.database import Database
from cstardb.storage.models import Ensemble
from cstardb.text.value_checks import NUMBER


def tune(database: Database, names: Sequence[str], goals: Mapping[str, float], settings: Settings) -> Tuning:
    """A single name stands for that ensemble and those of its targets that can be analysed."""
    if not names:
        raise CstardbError("name the ensembles or targets to tune from")
    with database.read() as session:
        named = [find_ensemble(session, name) for name in dict.fromkeys(names)]
        ensembles = family_of(session, named[0]) if len(named) == 1 else named
        for ensemble in ensembles:
            if _theory(ensemble) != _theory(named[0]):
                raise CstardbError(
                    f"{ensemble.name} differs from {named[0].name} in more than its masses and its volume"
                )
        settings.check_windows(session, ensembles)
        kappas = {
            ensemble.name: {flavour.name: flavour.kappa for flavour in ensemble.flavours}
            for ensemble in ensembles
        }
        goals = {phi: NUMBER.check(phi, value) for phi, value in (goals or _default_goals(named[0])).items()}
        parent = named[0].simulated.name
    results, analyses, warnings, modes = {}, {}, list[str](), list[Mode]()
    for name in kappas:
        try:
            with database.read() as session:
                analyser = Analyser(session, find_ensemble(session, name), settings)
                findings = analyser.run(list(goals))
        except CstardbError as error:
            if name in names:
                raise
            warnings.append(f"{name} is left out: {str(error).splitlines()[0].rstrip(':')}")
            continue
        results[name], analyses[name] = (
            list(analyser.quantities.values()),
            conclude(database, name, settings, findings).id,
        )
        warnings += [f"{name}: {warning}" for warning in findings.warnings]
        modes += analyser.tail.modes
        tail = replace(analyser.tail, modes=tuple(modes))
    tuning = propose(parent, {name: kappas[name] for name in results}, results, goals, tail)
    return replace(tuning, warnings=(*tuning.warnings, *warnings), analyses=analyses)


def _theory(ensemble: Ensemble) -> object:
    simulation = ensemble.simulation
    quarks = [(f.name, f.multiplicity, f.operator_id) for f in ensemble.flavours]
    return simulation.su3, simulation.u1, quarks, simulation.further.unimplemented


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
