"""`ensemble list`, in one plain query, since the models would take longer to load than all the rest."""

from cstardb.ensembles.selection import natural_order
from cstardb.records.ensembles import EnsembleSummary
from cstardb.storage.database import Database
from cstardb.storage.plain_connections import connected
from cstardb_compute.schema.physics import Groups

_FLAVOURS = """
    SELECT e.name, p.name, s.size_0, s.size_1, s.size_2, s.size_3, s.cstar,
        s.su3_beta IS NOT NULL, s.u1_alpha IS NOT NULL, COALESCE(n.configurations, 0), f.name, f.kappa
    FROM ensemble e
    JOIN simulation s ON s.id = e.simulation_id
    LEFT JOIN ensemble p ON p.id = e.parent_id
    LEFT JOIN (
        SELECT r.simulation_id, COUNT(*) AS configurations
        FROM replica r JOIN configuration c ON c.replica_id = r.id GROUP BY r.simulation_id
    ) n ON n.simulation_id = s.id
    LEFT JOIN ensemble_flavour ef ON ef.ensemble_id = e.id
    LEFT JOIN flavour f ON f.id = ef.flavour_id
    ORDER BY f.position"""


def list_ensembles(database: Database) -> list[EnsembleSummary]:
    with connected(database.address) as connection:
        rows = connection.execute(_FLAVOURS).fetchall()
    found: dict[str, EnsembleSummary] = {}
    for name, parent, *size, cstar, su3, u1, count, flavour, kappa in rows:
        if name not in found:
            found[name] = EnsembleSummary(name, parent, tuple(size), cstar, str(Groups(su3, u1)), {}, count)
        if flavour is not None:
            found[name].kappas[flavour] = kappa
    return [found[name] for name in sorted(found, key=natural_order)]
