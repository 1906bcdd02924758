"""Whole correlators and their effective masses, for work with pyerrors. Nothing of this is stored."""

import warnings

from pyerrors import Corr, Obs
from sqlalchemy.orm import Session

from cstardb.analysis.analyser import Analyser
from cstardb.analysis.fits import least_squares
from cstardb.analysis.settings import Settings
from cstardb.analysis.statistics.as_obs import Handout
from cstardb.analysis.statistics.gamma import ErrorAnalysis
from cstardb.analysis.statistics.quantity import Quantity
from cstardb.storage.models import Ensemble


def correlator(session: Session, ensemble: Ensemble, name: str, settings: Settings) -> Corr:
    settings.check_windows(session, [ensemble])
    analyser = Analyser(session, ensemble, settings)
    observables = analyser.observables
    measured = observables.mesons.correlator(name)
    times = range(measured.first, measured.table.shape[1])
    found = Corr(
        _handed_out(analyser, [observables.slice(name, t) for t in times]), padding=[measured.first, 0]
    )
    found.tag = name
    return found


def effective_masses(session: Session, ensemble: Ensemble, name: str, settings: Settings) -> dict[float, Obs]:
    settings.check_windows(session, [ensemble])
    analyser = Analyser(session, ensemble, settings)
    observables = analyser.observables
    masses = least_squares.effective_masses(observables.masses.folded(observables.mesons.correlator(name)))
    return dict(zip(masses, _handed_out(analyser, list(masses.values())), strict=True))


def _handed_out(analyser: Analyser, quantities: list[Quantity]) -> list[Obs]:
    for warning in analyser.findings.warnings:
        warnings.warn(warning, stacklevel=4)
    handout = Handout(quantities)
    return [handout.obs(quantity, ErrorAnalysis(quantity, analyser.tail)) for quantity in quantities]
