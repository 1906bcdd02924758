"""Edits: the log of changes, rows that are removed, and which ensemble an activity concerns."""

import json

import sqlalchemy as sa
from alembic import op

from cstardb_migrations.versions import r0002_views as first
from cstardb_migrations.versions import r0004_imports as imports
from cstardb_migrations.versions import r0005_steady_plans as steady
from cstardb_migrations.versions import r0006_numbers_from_zero as from_zero
from cstardb_migrations.versions import r0008_formulas as formulas

revision = "0010"
down_revision = "0009"

_SUBJECTS = ("ensemble", "flavour", "replica", "configuration", "location", "result", "analysis")
_UNIQUE = {
    "ensemble": ["name"],
    "replica": ["simulation_id", "name"],
    "configuration": ["replica_id", "number"],
}

_WAS_STALE = """EXISTS (SELECT 1 FROM retraction x JOIN analysis_result u ON u.result_id = x.result_id
                WHERE u.analysis_id = n.id)"""
_IS_STALE = f"""(e.removed OR {_WAS_STALE}
    OR EXISTS (SELECT 1 FROM analysis_ensemble k JOIN ensemble x ON x.id = k.ensemble_id
        WHERE k.analysis_id = n.id AND x.removed)
    OR EXISTS (SELECT 1 FROM analysis_configuration k
        WHERE k.analysis_id = n.id AND k.configuration_id IN (SELECT id FROM configuration WHERE removed))
    OR (SELECT new_value FROM change WHERE analysis_id = n.id ORDER BY id DESC LIMIT 1) IS NOT NULL)"""


def _newest_changes(subject: str, attributes: str) -> str:
    return f"""
        x.{subject} IS NOT NULL AND x.attribute IN ({attributes}) AND x.new_value IS NOT NULL
        AND x.id = (SELECT MAX(y.id) FROM change y
            WHERE y.{subject} = x.{subject} AND y.attribute = x.attribute AND y.item = x.item)"""


def _joined(dialect: str, text: str, source: str, order: str) -> str:
    if dialect == "sqlite":
        return (
            f"(SELECT group_concat(word, ', ') FROM (SELECT {text} AS word FROM {source} ORDER BY {order}))"
        )
    return f"""(SELECT string_agg({text}, ', ' ORDER BY {order}) FROM {source})"""


def _ensembles(dialect: str) -> str:
    flavours = "ensemble_flavour ef JOIN flavour f ON f.id = ef.flavour_id WHERE ef.ensemble_id = e.id"
    remarks = "current_remark x WHERE x.ensemble_id = e.id AND x.attribute ="
    own = """replica r JOIN configuration c ON c.replica_id = r.id
        WHERE r.simulation_id = s.id AND NOT c.removed"""
    in_bytes = "x.item" if dialect == "sqlite" else 'x.item COLLATE "C"'
    return f"""
        SELECT e.name AS ensemble, p.name AS parent, s.size_0 AS nt, s.size_1 AS l1, s.size_2 AS l2,
            s.size_3 AS l3, s.cstar, s.time_boundary, s.su3_beta AS beta, s.u1_alpha AS alpha,
            (SELECT COUNT(*) FROM {own}) AS configurations,
            s.su3_c0 AS c0_su3, s.u1_c0 AS c0_u1, s.u1_invqel AS invqel,
            (SELECT COALESCE(SUM(f.multiplicity), 0) FROM {flavours}) AS nf,
            {_joined(dialect, "f.name", flavours, "f.position")} AS flavours,
            {_joined(dialect, "CAST(f.kappa AS TEXT)", flavours, "f.position")} AS kappas,
            (SELECT MAX(f.kappa) FROM {flavours}) AS largest_kappa,
            (SELECT COUNT(*) FROM replica r WHERE r.simulation_id = s.id AND NOT r.removed) AS replicas,
            (SELECT COUNT(*) FROM {own} AND c.number >=
                COALESCE((SELECT first_number FROM current_cut WHERE replica_id = r.id), 0)) AS thermalised,
            (SELECT COUNT(*) FROM ensemble t WHERE t.parent_id = e.id AND NOT t.removed) AS targets,
            (SELECT x.text FROM {remarks} 'description') AS description,
            (SELECT x.text FROM {remarks} 'owner') AS owner,
            (SELECT x.text FROM {remarks} 'reference') AS reference,
            {_joined(dialect, "x.item", f"{remarks} 'tag'", in_bytes)} AS tags,
            a.user_name AS created_by, a.created_at
        FROM ensemble e
        JOIN simulation s ON s.id = e.simulation_id
        JOIN activity a ON a.id = e.activity_id
        LEFT JOIN ensemble p ON p.id = e.parent_id
        WHERE NOT e.removed"""


def _views(dialect: str) -> dict[str, str]:
    """The new and the changed ones, each after those that it reads."""
    if dialect == "sqlite":
        text = "CASE x.attribute WHEN 'tag' THEN x.item ELSE json_extract(x.new_value, '$') END"
        terms = f"{first._VIEWS['ensemble_term']} WHERE NOT t.removed"
    else:
        text = "CASE x.attribute WHEN 'tag' THEN x.item ELSE CAST(x.new_value AS json) #>> '{}' END"
        terms = steady._VIEWS["ensemble_term"].replace(
            "weight_term t ON", "weight_term t ON NOT t.removed AND"
        )
    of_ensemble = _newest_changes("ensemble_id", "'description', 'owner', 'reference', 'tag', 'note'")
    # A note that was taken away and brought back keeps its author.
    remark = f"""SELECT x.ensemble_id, x.configuration_id, x.attribute, x.item, {text} AS text, (
        SELECT y.activity_id FROM change y WHERE y.attribute = x.attribute AND y.item = x.item
            AND (y.ensemble_id = x.ensemble_id OR y.configuration_id = x.configuration_id)
        ORDER BY y.id LIMIT 1) AS activity_id"""
    note = "x.text AS note, a.user_name, a.created_at, a.id AS log_id"
    assert _WAS_STALE in formulas._VIEWS["v_analyses"]
    return {
        "current_cut": f"{first._VIEWS['current_cut']} AND x.first_number IS NOT NULL",
        "ensemble_configuration": f"{from_zero._VIEW} WHERE NOT e.removed AND NOT c.removed",
        "ensemble_term": terms,
        "v_flavours": f"{first._VIEWS['v_flavours']} WHERE NOT e.removed",
        "v_parameters": f"{imports._NEW_VIEWS['v_parameters']} WHERE NOT e.removed",
        **{
            name: f"{imports._NEW_VIEWS[name]} WHERE NOT e.removed AND NOT r.removed"
            for name in ("v_trajectories", "v_flow_history")
        },
        "stale_analysis": f"""
            SELECT n.id AS analysis_id FROM analysis n JOIN ensemble e ON e.id = n.ensemble_id WHERE {_IS_STALE}""",
        "v_analyses": formulas._VIEWS["v_analyses"].replace(_WAS_STALE, _IS_STALE),
        "current_remark": f"""
            {remark} FROM change x WHERE {of_ensemble}
            UNION ALL
            {remark} FROM change x WHERE {_newest_changes("configuration_id", "'note'")}""",
        "v_ensembles": _ensembles(dialect),
        "v_tags": """
            SELECT e.name AS ensemble, x.item AS tag
            FROM ensemble e JOIN current_remark x ON x.ensemble_id = e.id
            WHERE x.attribute = 'tag' AND NOT e.removed""",
        "v_notes": f"""
            SELECT e.name AS ensemble, CAST(NULL AS TEXT) AS replica, CAST(NULL AS INTEGER) AS number, {note}
            FROM ensemble e JOIN current_remark x ON x.ensemble_id = e.id JOIN activity a ON a.id = x.activity_id
            WHERE x.attribute = 'note' AND NOT e.removed
            UNION ALL
            SELECT {first._KEY}, {note}
            FROM current_remark x JOIN ensemble_configuration c ON c.configuration_id = x.configuration_id
            JOIN activity a ON a.id = x.activity_id""",
    }


def upgrade() -> None:
    dialect = op.get_bind().dialect.name
    _create_tables()
    _link_activities()
    if dialect == "sqlite":  # As in revision 0006.
        op.execute("PRAGMA legacy_alter_table = ON")
    _alter_tables()
    if dialect == "sqlite":
        op.execute("PRAGMA legacy_alter_table = OFF")
    for name, query in _views(dialect).items():
        if dialect == "sqlite":
            op.execute(f"DROP VIEW IF EXISTS {name}")
            op.execute(f"CREATE VIEW {name} AS {query}")
        else:
            op.execute(f"CREATE OR REPLACE VIEW {name} AS {query}")


def _alter_tables() -> None:
    present, removed = sa.text("NOT removed"), sa.text("removed")
    for table in (*_UNIQUE, "weight_term"):
        op.add_column(table, sa.Column("removed", sa.Boolean(), nullable=False, server_default=sa.false()))
    for table, columns in _UNIQUE.items():
        name = op.f(f"uq_{table}_{columns[0]}")
        with op.batch_alter_table(table) as batch:
            batch.drop_constraint(name, type_="unique")
        op.create_index(name, table, columns, unique=True, sqlite_where=present, postgresql_where=present)
    op.create_index(op.f("ix_replica_simulation_id"), "replica", _UNIQUE["replica"])
    op.create_index(op.f("ix_configuration_replica_id"), "configuration", ["replica_id", "number", "removed"])
    op.create_index(
        op.f("ix_configuration_removed"),
        "configuration",
        ["id"],
        sqlite_where=removed,
        postgresql_where=removed,
    )
    with op.batch_alter_table("thermalisation_cut") as batch:
        batch.alter_column("first_number", nullable=True)


def _create_tables() -> None:
    op.create_table(
        "ensemble_activity",
        imports._reference("ensemble_activity", "ensemble_id", "ensemble"),
        imports._reference("ensemble_activity", "activity_id", "activity"),
        sa.PrimaryKeyConstraint("ensemble_id", "activity_id", name=op.f("pk_ensemble_activity")),
    )
    op.create_index(op.f("ix_ensemble_activity_activity_id"), "ensemble_activity", ["activity_id"])
    op.create_table(
        "change",
        sa.Column("id", sa.Integer(), nullable=False),
        imports._reference("change", "activity_id", "activity"),
        sa.Column("record", sa.Text(), nullable=False),
        *(
            sa.Column(
                f"{name}_id", sa.Integer(), sa.ForeignKey(f"{name}.id", name=op.f(f"fk_change_{name}_id"))
            )
            for name in _SUBJECTS
        ),
        *(sa.Column(name, sa.Text(), nullable=False) for name in ("attribute", "item")),
        *(sa.Column(name, sa.Text(), nullable=True) for name in ("old_value", "new_value")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_change")),
    )
    for name in ("activity", *_SUBJECTS):
        op.create_index(op.f(f"ix_change_{name}_id"), "change", [f"{name}_id"])


def _link_activities() -> None:
    """Until now no name could change, so the names in their parameters still tell."""

    def pairs(query: str) -> list[tuple[object, object]]:
        return [(a, b) for a, b in op.get_bind().execute(sa.text(query))]

    by_name, by_job = (
        dict(pairs("SELECT name, id FROM ensemble")),
        dict(pairs("SELECT id, ensemble_id FROM job")),
    )
    ensemble_of = dict(
        pairs("""
            SELECT activity_id, id FROM ensemble UNION SELECT activity_id, ensemble_id FROM job
            UNION SELECT activity_id, ensemble_id FROM analysis""")
    )
    for key, text in pairs("SELECT id, CAST(parameters AS TEXT) FROM activity ORDER BY id"):
        given = json.loads(str(text))
        named = by_name.get(given.get("ensemble", given.get("name")))
        if found := named or by_job.get(given.get("job")) or ensemble_of.get(given.get("import")):
            ensemble_of.setdefault(key, found)
    table = sa.table("ensemble_activity", sa.column("activity_id"), sa.column("ensemble_id"))
    op.bulk_insert(table, [{"activity_id": a, "ensemble_id": e} for a, e in ensemble_of.items()])
