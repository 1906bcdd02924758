"""The registered configuration from which a chain starts or goes on."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from cstardb.ensembles.selection import all_configurations, describe
from cstardb.errors import CstardbError
from cstardb.storage.models import Configuration, Ensemble, GaugeField
from cstardb.storage.models.views import current_location
from cstardb_compute.schema.job import FieldSource

WITHOUT_FILE = ("unit", "random")


def checksum_of_start(session: Session, ensemble: Ensemble, owner: Ensemble, label: str) -> str:
    """`label` names a configuration of `owner`, such as r1n20."""
    ours, theirs = ensemble.simulation, owner.simulation
    if (ours.lattice, ours.groups) != (theirs.lattice, theirs.groups):
        raise CstardbError(
            f"{ensemble.name} cannot start from a field of {owner.name}: their sizes, boundaries or gauge groups differ"
        )
    candidates = all_configurations(session, owner)
    found = next((c for c in candidates if c.label == label), None)
    if found is None:
        raise CstardbError(
            f"cannot start from {label!r}: give unit, random, or a configuration of {owner.name} as "
            f"<replica>n<number>; it has {describe(candidates) or 'none'}"
        )
    if found.sha256 is None:
        raise CstardbError(f"configuration {label} has no file; add it with `cstardb config add`")
    return found.sha256


def registered_copies(session: Session, sha256: str) -> FieldSource:
    """Those of this site first, and then the newest."""
    location = current_location.c
    query = (
        select(location.path)
        .join_from(current_location, Configuration, location.configuration_id == Configuration.id)
        .join(GaugeField)
        .where(GaugeField.sha256 == sha256)
        .order_by(location.site.is_not(None), location.id.desc())
    )
    if not (paths := tuple(dict.fromkeys(session.scalars(query)))):
        raise CstardbError(
            f"the field to go on from, {sha256[:12]}, has no file; add it with `cstardb config add`"
        )
    return FieldSource(sha256, paths)
