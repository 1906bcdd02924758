"""Small ensembles for tests: with real files, or with made-up rows and no files."""

import sys
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import insert, select

from cstardb.ensembles.definition import find_ensemble, find_replica
from cstardb.storage import models
from cstardb.storage.activities import record_activity
from cstardb.storage.bulk_rows import insert_numbered, insert_rows
from cstardb.storage.database import logged_changes
from cstardb_compute.formats import field_files
from support.fields import rough_field

CSTARDB = [sys.executable, "-m", "cstardb_cli"]
SIZE = (4, 2, 2, 2)


def rational(power="-1/4", degree=6, limits=(0.05, 9.0)):
    return f'rational = {{ power = "{power}", degree = {degree}, range = {list(limits)} }}'


RATIONAL = rational()


def flavour(name, kappa=0.12, qhat=4, multiplicity=1, extra=""):
    return (
        f'\n[[flavour]]\nname = "{name}"\nqhat = {qhat}\nkappa = {kappa!r}\nmultiplicity = {multiplicity}\n'
        f"csw_su3 = 2.18859\ncsw_u1 = 1.0\n{extra}\n"
    )


U_D = flavour("u") + flavour("d", qhat=-2, multiplicity=2)


def description(name="tiny", flavours=U_D, size=SIZE, cstar=3):
    quoted = name.replace("\\", "\\\\").replace('"', '\\"')
    groups = "[su3]\nbeta = 5.45\n\n[u1]\nalpha = 0.05\ninvqel = 6\n"
    return f'name = "{quoted}"\nsize = {list(size)}\ncstar = {cstar}\n\n{groups}{flavours}'


def add_ensemble(catalogue, name="tiny", flavours=U_D, **lattice):
    Path("ensemble.toml").write_text(description(name, flavours, **lattice))
    return catalogue.add_ensemble("ensemble.toml")


def write_fields(folder, numbers, replica="a", cstar=3, roughness=0.3):
    """The contents depend on the number alone."""
    Path(folder).mkdir(exist_ok=True)
    paths = [Path(folder).resolve() / f"{replica}n{number}" for number in numbers]
    for path, number in zip(paths, numbers, strict=True):
        field_files.write(path, rough_field(SIZE, cstar, roughness, seed=number))
    return paths


def add_with_files(catalogue, count, name="tiny", flavours=U_D, cstar=3):
    add_ensemble(catalogue, name, flavours, cstar=cstar)
    paths = write_fields("cnfg", range(1, count + 1), cstar=cstar)
    catalogue.add_configurations(name, paths)
    return paths


class Rows:
    """Writes results straight into the tables, as an import would."""

    def __init__(self, session, name):
        self.session, self.ensemble = session, find_ensemble(session, name)
        self.activity_id = record_activity(session, "test data", {"ensemble": name}).id

    def flavour(self, name):
        return next(f for f in self.ensemble.flavours if f.name == name)

    def configurations(self, numbers, plaquettes=None, replica="a"):
        chain = find_replica(self.session, self.ensemble.simulation_id, replica, self.activity_id)
        plaquettes = [0.5] * len(numbers) if plaquettes is None else plaquettes
        fields = [(3, "periodic", float(plaquette)) for plaquette in plaquettes]
        ids = insert_numbered(self.session, models.GaugeField, "cstar time_boundary plaquette_su3", fields)
        rows = [(chain.id, int(n), key, self.activity_id) for n, key in zip(numbers, ids, strict=True)]
        insert_rows(self.session, models.Configuration, "replica_id number field_id activity_id", rows)
        return self.existing()[-len(rows) :]

    def existing(self):
        query = (
            select(models.Configuration)
            .join(models.Replica)
            .filter_by(simulation_id=self.ensemble.simulation_id)
        )
        return list(self.session.scalars(query.order_by(models.Configuration.id)))

    def add(self, model, rows):
        ids = insert_numbered(self.session, models.Result, "activity_id", [(self.activity_id,)] * len(rows))
        if rows:
            self.session.execute(
                insert(model), [row | {"id": key} for row, key in zip(rows, ids, strict=True)]
            )
        return ids

    def quark(self, configuration, flavour_name):
        quark = self.flavour(flavour_name)
        return {"field_id": configuration.field_id, "operator_id": quark.operator_id, "kappa": quark.kappa}

    def signs(self, configurations, flavour_name, signs):
        """None is an undetermined sign."""
        rows = [
            self.quark(c, flavour_name) | ({"sign": int(sign)} if sign else {"reason": "made up"})
            for c, sign in zip(configurations, signs, strict=True)
        ]
        return self.add(models.Sign, rows)

    def factors(
        self, configurations, flavour_name, term_name, logarithms, kind=None, inherited=True, error=None
    ):
        quark = self.flavour(flavour_name)
        if term_name not in [term.name for term in quark.terms]:
            quark.terms.append(models.WeightTerm(name=term_name, inherited=inherited))
            self.session.flush()
        term = next(term for term in quark.terms if term.name == term_name)
        shared = {"term_id": term.id, "kind": kind or term_name, "ln_w_error": error}
        pairs = zip(configurations, logarithms, strict=True)
        return self.add(
            models.Factor, [shared | {"configuration_id": c.id, "ln_w": float(x)} for c, x in pairs]
        )

    def measurements(self, configurations, name, values):
        pairs = zip(configurations, values, strict=True)
        return self.add(
            models.Measurement,
            [{"configuration_id": c.id, "name": name, "value": float(x)} for c, x in pairs],
        )

    def retract(self, result_id):
        self.session.add(models.Retraction(result_id=result_id, activity_id=self.activity_id, reason="wrong"))


@contextmanager
def rows_of(catalogue, name="tiny"):
    with forging(catalogue) as session:
        yield Rows(session, name)


@contextmanager
def forging(catalogue):
    """A session in which rows may change without the log."""
    with catalogue._database.write() as session, logged_changes(session):
        yield session


def column(catalogue, query):
    return [next(iter(row.values())) for row in catalogue.sql(query)]


def tuples(catalogue, query):
    return [tuple(row.values()) for row in catalogue.sql(query)]


def row_counts(catalogue):
    counts = (f'(SELECT COUNT(*) FROM {name}) AS "{name}"' for name in models.Base.metadata.tables)
    return catalogue.sql(f"SELECT {', '.join(counts)}")[0]


def add_plain_ensemble(catalogue, name="plain", size=SIZE, boundary="periodic", kappa=0.12):
    """SU(3) without C*, as other collaborations have it."""
    lattice = f'name = "{name}"\nsize = {list(size)}\ncstar = 0\ntime_boundary = "{boundary}"\n'
    quark = f'[[flavour]]\nname = "s"\nkappa = {kappa}\ncsw_su3 = 1.5\n'
    Path("ensemble.toml").write_text(f"{lattice}[su3]\nbeta = 5.7\n{quark}")
    return catalogue.add_ensemble("ensemble.toml")
