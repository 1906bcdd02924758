"""`ensemble list`, in plain queries, since the models would take longer to load than all the rest."""

from collections import defaultdict
from collections.abc import Collection

from cstardb.ensembles.selection import natural_order
from cstardb.errors import CstardbError
from cstardb.records.ensembles import EnsembleSummary
from cstardb.storage.database import Database
from cstardb_compute.schema.physics import Groups

_ENSEMBLES = """
    SELECT ensemble, parent, nt, l1, l2, l3, cstar, configurations, tags, beta, alpha, description, owner
    FROM v_ensembles"""
_FLAVOURS = """
    SELECT e.name, f.name, f.kappa
    FROM ensemble e JOIN ensemble_flavour ef ON ef.ensemble_id = e.id JOIN flavour f ON f.id = ef.flavour_id
    WHERE NOT e.removed ORDER BY f.position"""
_SECONDS_FOR_A_CONDITION = 10


def list_ensembles(
    database: Database, where: str | None = None, tags: Collection[str] = ()
) -> list[EnsembleSummary]:
    if lists := [tag for tag in tags if "," in tag]:
        raise CstardbError(f"a tag has no commas; give each tag of {lists[0]!r} by itself")
    kappas: dict[str, dict[str, float]] = defaultdict(dict)
    with database.connected() as connection:
        rows = connection.execute(_ENSEMBLES).fetchall()
        for name, flavour, kappa in connection.execute(_FLAVOURS):
            kappas[name][flavour] = kappa
    matches, found = None if where is None else _matching(database, where), []
    for name, parent, *size, cstar, count, joined, beta, alpha, description, owner in rows:
        own, group = (
            tuple(joined.split(", ")) if joined else (),
            str(Groups(beta is not None, alpha is not None)),
        )
        if set(tags) <= set(own) and (matches is None or name in matches):
            known = name, parent, tuple(size), cstar, group, kappas[name], count
            found.append(EnsembleSummary(*known, beta, alpha, own, description, owner))
    return sorted(found, key=lambda ensemble: natural_order(ensemble.name))


def _matching(database: Database, where: str) -> set[str]:
    from cstardb.storage.readonly_sql import run_query

    try:
        rows = run_query(
            database, f"SELECT ensemble FROM v_ensembles WHERE ({where}\n)", _SECONDS_FOR_A_CONDITION
        )
    except CstardbError as error:
        with database.connected() as connection:
            columns = [x[0] for x in connection.execute("SELECT * FROM v_ensembles LIMIT 0").description]
        cause = str(error).removeprefix("the query failed: ")
        raise CstardbError(
            f"cannot use the condition {where!r}: {cause}. The columns are {', '.join(columns)}"
        ) from None
    return {row["ensemble"] for row in rows}
