"""cF becomes part of the Dirac operator, since signs and spectra depend on it. The views show it, and cG."""

import json
from collections import defaultdict
from typing import Any

import sqlalchemy as sa
from alembic import op

from cstardb_migrations.versions import r0010_edits as edits

revision = "0014"
down_revision = "0013"

_OPERATOR = ["qhat", "csw_su3", "csw_u1", "theta_1", "theta_2", "theta_3"]
_QUARKS = """
    SELECT DISTINCT e.simulation_id, f.id, f.operator_id, f.kappa, CAST(p.numbers AS TEXT)
    FROM ensemble e JOIN simulation s ON s.id = e.simulation_id
    JOIN ensemble_flavour ef ON ef.ensemble_id = e.id JOIN flavour f ON f.id = ef.flavour_id
    LEFT JOIN simulation_parameter p ON p.simulation_id = s.id AND p.name = 'cF of flavour ' || f.position
    WHERE s.time_boundary <> 'periodic' ORDER BY 1, 2"""
_SIMULATIONS_OF_FIELDS = """
    SELECT DISTINCT c.field_id, r.simulation_id FROM configuration c JOIN replica r ON r.id = c.replica_id
    JOIN simulation s ON s.id = r.simulation_id WHERE s.time_boundary <> 'periodic'"""
_SIMULATIONS_OF_ACTIVITIES = """
    SELECT DISTINCT a.activity_id, e.simulation_id FROM ensemble_activity a JOIN ensemble e ON e.id = a.ensemble_id"""
_RESULTS = """
    SELECT x.id, x.field_id, x.operator_id, x.kappa, r.activity_id FROM {} x JOIN result r ON r.id = x.id
    JOIN gauge_field g ON g.id = x.field_id WHERE g.time_boundary <> 'periodic' ORDER BY x.id"""
_VALUES = {"sign": "sign, lambda_min, crossings, reason, scan_id", "spectrum": "qhat_min, qhat_max"}

_Operators = dict[tuple[int, int, float], set[int]]
"""By simulation, earlier operator and κ: the operators that those quarks have now."""


def upgrade() -> None:
    dialect = op.get_bind().dialect.name
    if dialect == "sqlite":  # As in revision 0006.
        op.execute("PRAGMA legacy_alter_table = ON")
    _alter_table()
    if dialect == "sqlite":
        op.execute("PRAGMA legacy_alter_table = OFF")
    if operators := _move_flavours():
        _move_results(operators)
    for name, query in _views(dialect).items():
        if dialect == "sqlite":
            op.execute(f"DROP VIEW {name}")
        op.execute(f"{'CREATE' if dialect == 'sqlite' else 'CREATE OR REPLACE'} VIEW {name} AS {query}")


def _alter_table() -> None:
    unique, finite = op.f("uq_dirac_operator_qhat"), op.f("ck_dirac_operator_finite")
    op.add_column("dirac_operator", sa.Column("cf", sa.Double(), nullable=True))
    with op.batch_alter_table("dirac_operator") as batch:
        batch.drop_constraint(unique, type_="unique")
        batch.create_unique_constraint(unique, [*_OPERATOR, "cf"])
        batch.drop_constraint(finite, type_="check")
        batch.create_check_constraint(
            finite, " AND ".join(f"abs({x}) < 1e300" for x in [*_OPERATOR[1:], "cf"])
        )
    no_cf = sa.text("cf IS NULL")
    op.create_index(
        "uq_dirac_operator_without_cf",
        "dirac_operator",
        _OPERATOR,
        unique=True,
        sqlite_where=no_cf,
        postgresql_where=no_cf,
    )


def _move_flavours() -> _Operators:
    """An import has kept cF among the parameters of the simulation. Without one it stays unknown."""
    operators: _Operators = defaultdict(set)
    made, columns = dict[tuple[int, float], int](), ", ".join(_OPERATOR)
    for simulation, flavour, old, kappa, numbers in _run(_QUARKS).all():
        new = old
        for cf in json.loads(numbers or "[]")[:1]:
            if (old, cf) not in made:
                copy = f"SELECT {columns}, :cf FROM dirac_operator WHERE id = :old"
                made[old, cf] = _run(
                    f"INSERT INTO dirac_operator ({columns}, cf) {copy} RETURNING id", cf=cf, old=old
                ).scalar_one()
            _run(
                "UPDATE flavour SET operator_id = :new WHERE id = :id", new=(new := made[old, cf]), id=flavour
            )
        operators[simulation, old, kappa].add(new)
    return operators


def _move_results(operators: _Operators) -> None:
    """Each follows the ensemble that imported it. Another with the same files keeps it, unless their cF differ."""
    of_field, of_activity = _grouped(_SIMULATIONS_OF_FIELDS), _grouped(_SIMULATIONS_OF_ACTIVITIES)
    for table in _VALUES:
        moves = []
        for key, field, old, kappa, activity in _run(_RESULTS.format(table)).all():
            users, authors = (
                {new for simulation in simulations for new in operators.get((simulation, old, kappa), ())}
                for simulations in (of_field[field], of_activity[activity])
            )
            own, *others = sorted(authors or users or {old})
            moves.append({"id": key, "new": own})
            for new in sorted({*others, *(x for x in users if old in (x, own))} - {own}):
                _copy(table, key, new)
        if moves:
            op.get_bind().execute(sa.text(f"UPDATE {table} SET operator_id = :new WHERE id = :id"), moves)


def _copy(table: str, key: int, operator: int) -> None:
    result = "SELECT activity_id, id FROM result WHERE id = :id"
    copy = _run(f"INSERT INTO result (activity_id, builds_on_id) {result} RETURNING id", id=key).scalar_one()
    columns = f"field_id, kappa, {_VALUES[table]}"
    for statement in (
        f"{table} (id, operator_id, {columns}) SELECT :copy, :operator, {columns} FROM {table} WHERE id = :id",
        "retraction (result_id, activity_id, reason) SELECT :copy, activity_id, reason FROM retraction "
        "WHERE result_id = :id",
    ):
        _run(f"INSERT INTO {statement}", copy=copy, operator=operator, id=key)


def _views(dialect: str) -> dict[str, str]:
    first = "json_extract(x.numbers, '$[0]')" if dialect == "sqlite" else "x.numbers ->> 0"
    gauge = (
        f"""(SELECT CAST({first} AS DOUBLE PRECISION) FROM simulation_parameter x
            WHERE x.simulation_id = s.id AND x.name = '{group} cG') AS cg_{group}"""
        for group in ("su3", "u1")
    )
    quarks = """(SELECT CASE WHEN COUNT(o.cf) = COUNT(*) AND MIN(o.cf) = MAX(o.cf) THEN MIN(o.cf) END
        FROM ensemble_flavour ef JOIN flavour f ON f.id = ef.flavour_id JOIN dirac_operator o ON o.id = f.operator_id
        WHERE ef.ensemble_id = e.id) AS cf"""
    earlier = edits._views(dialect)
    return {
        "v_ensembles": earlier["v_ensembles"].replace(
            "a.created_at", ", ".join(["a.created_at", *gauge, quarks])
        ),
        "v_flavours": earlier["v_flavours"].replace("AS coefficients", "AS coefficients, o.cf"),
    }


def _grouped(query: str) -> dict[int, list[int]]:
    groups = defaultdict(list)
    for key, value in _run(query):
        groups[key].append(value)
    return groups


def _run(statement: str, **values: object) -> sa.CursorResult[*tuple[Any, ...]]:
    return op.get_bind().execute(sa.text(statement), values)
