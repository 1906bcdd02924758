"""Whole correlators and their effective masses, for work with pyerrors. Nothing of this is stored."""

import warnings

from pyerrors import Corr, Obs
from sqlalchemy.orm import Session

from cstardb.analysis.analyser import Analyser, check_windows
from cstardb.analysis.statistics.as_obs import Handout
from cstardb.analysis.statistics.gamma import ErrorAnalysis
from cstardb.analysis.statistics.quantity import Quantity
from cstardb.ensembles.definition import find_ensemble
from cstardb.options.analysis import Correlator, EffectiveMasses


def correlator(session: Session, options: Correlator) -> Corr:
    analyser, name = _analyser(session, options), options.correlator
    measured = analyser.observables.correlators[name]
    slices = [analyser.observables.slice(name, t) for t in range(measured.first, measured.table.shape[1])]
    found = Corr(_handed_out(analyser, slices), padding=[measured.first, 0])
    found.tag = name
    return found


def effective_masses(session: Session, options: EffectiveMasses) -> dict[float, Obs]:
    analyser = _analyser(session, options)
    masses = analyser.observables.masses.effective_masses(options.meson)
    return dict(zip(masses, _handed_out(analyser, list(masses.values())), strict=True))


def _analyser(session: Session, options: Correlator | EffectiveMasses) -> Analyser:
    check_windows(session, [ensemble := find_ensemble(session, options.name)], options)
    return Analyser(session, ensemble, options)


def _handed_out(analyser: Analyser, quantities: list[Quantity]) -> list[Obs]:
    analyser.observables.averager.warn_of_the_weights()
    for warning in analyser.findings.warnings:
        warnings.warn(warning, stacklevel=5)
    handout = Handout(quantities)
    return [handout.obs(quantity, ErrorAnalysis(quantity, analyser.tail)) for quantity in quantities]
