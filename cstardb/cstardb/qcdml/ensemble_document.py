"""The document of an ensemble."""

from datetime import datetime

from sqlalchemy.orm import Session

from cstardb.audit.overview import remarks_of
from cstardb.ensembles.definition import definition_of
from cstardb.ensembles.file import as_tables
from cstardb.ensembles.publication import Answers, chain_uri
from cstardb.qcdml.elements import ENSEMBLE, Builder, Element
from cstardb.qcdml.own_part import OwnPart, as_element
from cstardb.qcdml.physics_writer import PhysicsWriter
from cstardb.qcdml.reweighting import reweighting_of
from cstardb.storage.models import Ensemble
from cstardb.weights.composition import has_whole_weights

_make = Builder(ENSEMBLE)


def ensemble_document(
    session: Session, ensemble: Ensemble, answers: Answers, now: datetime
) -> tuple[Element, list[str]]:
    """And what it says less exactly than one would expect."""
    definition = definition_of(ensemble)
    # The reference says what to cite. The other remarks were written for colleagues.
    public = ("reference", *answers.get("publish", "").split(","))
    remarks = {key: x for key, x in remarks_of(session, ensemble).items() if key in public}
    writer = PhysicsWriter(definition, answers["glossary"], answers.get("np_csw") == "yes")
    reweighting = reweighting_of(ensemble, has_whole_weights(session, ensemble))
    management = _make(
        "management",
        annotation=remarks.get("description"),
        collaboration=answers["collaboration"],
        projectName=answers["project"],
        ensembleLabel=answers["label"],
        reference=remarks.get("reference"),
        archiveHistory=archive_history(_make, answers, now),
    )
    algorithm = _make(
        "algorithm",
        annotation="; ".join(reweighting.caveats) or None,
        name=answers["algorithm"],
        glossary=answers["glossary"],
        reference=answers["algorithm_reference"],
        exact=answers["exact"] == "yes",
        reweightingNeeded=reweighting.is_needed,
        parameters=_make("parameters", *reweighting.parameters) if reweighting.parameters else None,
    )
    own = OwnPart(as_tables(definition) | remarks, definition.further, definition.terms)
    root = _make(
        "markovChain",
        *_make.leaves(markovChainURI=chain_uri(answers)),
        management,
        _make("license", licenseURI=answers["licence"], embargoEndDate=answers.get("embargo")),
        writer.element(),
        algorithm,
        _make("additionalInfo", as_element(own)),
    )
    return root, list(dict.fromkeys([*writer.caveats, *reweighting.caveats]))


def archive_history(make: Builder, answers: Answers, now: datetime) -> Element:
    """Only the publishing: who generated a field is known at most by a login."""
    orcid = answers.get("orcid")
    participant = make(
        "participant",
        # The schema's pattern has no room for the check digit X.
        orcid=orcid if orcid and not orcid.endswith("X") else None,
        name=answers["participant"],
        institution=answers["institution"],
    )
    event = make("archiveEvent", revisionAction="add", participant=participant, date=as_time(now))
    return make("archiveHistory", event)


def as_time(moment: datetime) -> str:
    return moment.isoformat(timespec="seconds")
