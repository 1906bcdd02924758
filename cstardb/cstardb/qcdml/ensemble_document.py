"""The document of an ensemble, with the parameters from which its weights follow."""

from collections.abc import Iterator
from datetime import datetime
from fractions import Fraction
from typing import NamedTuple

from sqlalchemy.orm import Session

from cstardb.audit.overview import remarks_of
from cstardb.ensembles.definition import definition_of, unknown_weights
from cstardb.ensembles.file import as_tables
from cstardb.ensembles.publication import Answers, chain_uri
from cstardb.qcdml.elements import ENSEMBLE, Builder, Element
from cstardb.qcdml.own_part import OwnPart, as_element
from cstardb.qcdml.physics_writer import PhysicsWriter
from cstardb.qcdml.reader import IMPORTED_WEIGHTS
from cstardb.storage.models import Ensemble, Flavour
from cstardb.weights.composition import has_whole_weights

_MEANINGS = {
    "sign": "The weight has the sign of this flavour's {pfaffian}.",
    "factors": (
        "The weight has these factors. With Q the even-odd preconditioned hermitian Dirac operator{doubled}, "
        "rat is det[(Q^2)^(-power) R(Q^2)]^copies. RWTM undoes the twisted masses, and RWRTM takes the "
        "twisted rational approximation to R."
    ),
    "rational.power": "R(y) = A prod_j (y + nu_j^2)/(y + mu_j^2) approximates y^power for |Q| within the range.",
    "twistedMass.mu": (
        "The simulation had the product of det(Y + mu^2)^exponent in the place of a power of det Y. "
        "Y is Q^2 where evenOdd is true, and else D^dagger D."
    ),
    "twistedRational.mu": "The simulation had the optimal approximation to (Q^2 + mu^2)^power.",
}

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
    reweighting = _reweighting(ensemble, has_whole_weights(session, ensemble))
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
        reweightingNeeded=bool(reweighting.parameters),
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


class _Reweighting(NamedTuple):
    parameters: list[Element]
    caveats: list[str]


def _reweighting(ensemble: Ensemble, are_imported: bool) -> _Reweighting:
    parameters = [x for flavour in ensemble.flavours for x in _parameters(ensemble, flavour)]
    caveats = [
        f"{gap}, so the document lacks the reweighting that may go with that"
        for flavour in ensemble.flavours
        for gap in _gaps(ensemble, flavour)
    ]
    if are_imported:
        parameters.append(_make("parameter", name=IMPORTED_WEIGHTS, value=True))
        caveats = ["the weights were imported whole, and cstardb does not know how they were computed"]
    elif unknown_weights(ensemble):
        parameters.append(_make("parameter", name="weights.unknown", value=True))
        caveats = ["the ensemble needs reweighting, and cstardb does not know all the factors"]
    return _Reweighting(parameters, caveats)


def _parameters(ensemble: Ensemble, flavour: Flavour) -> Iterator[Element]:
    """They are named after the place of the quark action, since a flavour's name need not be an XML name."""
    lattice, sea = ensemble.simulation.lattice, ensemble.simulation.further.sea(flavour.position)
    values: dict[str, object] = {"sign": True} if flavour.multiplicity % 2 else {}
    values |= {"factors": [term.name for term in flavour.terms]} if flavour.terms else {}
    if flavour.rational:
        r = flavour.rational.function
        power = Fraction(*r.power)
        own = {"power": power, "copies": flavour.multiplicity / (-2 * lattice.copies * power)}
        coefficients = {"degree": len(r.nu), "range": r.range, "A": r.amplitude, "nu": r.nu, "mu": r.mu}
        values |= {f"rational.{key}": x for key, x in (own | coefficients | {"delta": r.delta}).items()}
    if sea.twists:
        is_even_odd, mu, exponent = zip(*sea.twists, strict=True)
        values |= {"twistedMass.mu": mu, "twistedMass.exponent": exponent, "twistedMass.evenOdd": is_even_odd}
    if twisted := sea.twisted_rational:
        outline = {
            "mu": twisted.twist,
            "power": twisted.power,
            "degree": twisted.degree,
            "range": twisted.range,
        }
        values |= {f"twistedRational.{key}": x for key, x in outline.items()}
    words = {
        "pfaffian": "Pfaffian" if lattice.cstar else "determinant",
        "doubled": " on the doubled lattice" if lattice.cstar else "",
    }
    for key, value in ({"name": flavour.name} | values if values else {}).items():
        meaning = _MEANINGS.get(key, "").format(**words) or None
        yield _make("parameter", annotation=meaning, name=f"quark{flavour.position + 1}.{key}", value=value)


def _gaps(ensemble: Ensemble, flavour: Flavour) -> Iterator[str]:
    sea, terms = ensemble.simulation.further.sea(flavour.position), {term.name for term in flavour.terms}
    # Only a multiple of det(D†D) can be simulated without an approximation.
    needs_rational = "rat" in terms or flavour.multiplicity % (2 * ensemble.simulation.lattice.copies)
    if needs_rational and not flavour.rational:
        yield f"the catalogue has no rational approximation for {flavour.name}"
    if ("RWTM" in terms and not sea.twists) or ("RWRTM" in terms and not sea.twisted_rational):
        yield f"the catalogue does not have the twisted masses of {flavour.name}"
