"""What imports bring: further parameters, flow histories and whole weights; copies that moved; checkpoints."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from cstardb_migrations.versions import r0002_views as earlier

revision = "0004"
down_revision = "0003"

_KEY = "c.ensemble, c.replica, c.number"
_IS_NEWEST_WEIGHT = earlier._is_newest("whole_weight", "ensemble_id", "configuration_id")
_OWN_WEIGHT = "x.ensemble_id = c.ensemble_id AND x.configuration_id = c.configuration_id"
_HAS_WHOLE_WEIGHTS = """EXISTS (
    SELECT 1 FROM whole_weight w
    WHERE w.ensemble_id = c.ensemble_id AND NOT EXISTS (SELECT 1 FROM retraction WHERE result_id = w.id))"""
_REPLICAS = "ensemble e JOIN replica r ON r.simulation_id = e.simulation_id"

_NEW_VIEWS = {
    "current_whole_weight": f"SELECT x.* FROM whole_weight x WHERE {_IS_NEWEST_WEIGHT}",
    "current_location": """
        SELECT l.id, l.configuration_id, l.path, n.site
        FROM location l
        LEFT JOIN location_note n ON n.id = (SELECT MAX(id) FROM location_note WHERE location_id = l.id)
        WHERE COALESCE(n.is_there, TRUE)""",
    "v_locations": f"""
        SELECT {_KEY}, l.path, l.site
        FROM ensemble_configuration c JOIN current_location l ON l.configuration_id = c.configuration_id""",
    "v_factor_sources": f"""
        SELECT {_KEY}, t.flavour, x.kind, CAST(x.estimates AS TEXT) AS estimates FROM {earlier._rows("factor")}""",
    "v_trajectories": f"""
        SELECT e.name AS ensemble, r.name AS replica, x.number AS trajectory, x.delta_h, x.accepted,
            x.plaquette_su3, x.plaquette_u1
        FROM {_REPLICAS} JOIN trajectory x ON x.replica_id = r.id""",
    "v_flow_history": f"""
        SELECT e.name AS ensemble, r.name AS replica, x.number AS trajectory, x.gauge_group, x.t,
            x.e_clover, x.e_plaquette, x.charge
        FROM {_REPLICAS} JOIN trajectory_flow x ON x.replica_id = r.id""",
    "v_parameters": """
        SELECT e.name AS ensemble, p.name, CAST(p.numbers AS TEXT) AS numbers
        FROM ensemble e JOIN simulation_parameter p ON p.simulation_id = e.simulation_id""",
    "v_imports": """
        SELECT a.id AS import_id, a.kind, a.user_name, a.host, a.created_at, a.command,
            CAST(a.parameters AS TEXT) AS parameters, f.path, f.sha256
        FROM activity a JOIN input_file f ON f.activity_id = a.id
        WHERE a.kind IN ('import run', 'import table')""",
}

_CHANGED_VIEWS = {
    "ensemble_configuration": """
        SELECT e.id AS ensemble_id, e.name AS ensemble, r.name AS replica, c.number,
            c.id AS configuration_id, c.field_id, c.activity_id, c.trajectory,
            c.number >= COALESCE((SELECT first_number FROM current_cut WHERE replica_id = r.id), 1) AS thermalised,
            g.plaquette_su3, g.plaquette_u1, g.sha256,
            (SELECT l.path FROM current_location l WHERE l.configuration_id = c.id
                ORDER BY l.site IS NOT NULL, l.id DESC LIMIT 1) AS path
        FROM ensemble e
        JOIN replica r ON r.simulation_id = e.simulation_id
        JOIN configuration c ON c.replica_id = r.id
        JOIN gauge_field g ON g.id = c.field_id""",
    "ensemble_result": f"""{earlier._VIEWS["ensemble_result"]}
        UNION ALL
        SELECT c.ensemble_id, {_KEY}, c.configuration_id, c.path, c.sha256, x.id, 'weight', NULL, NULL,
            x.ln_w, COALESCE({_IS_NEWEST_WEIGHT}, FALSE)
        FROM ensemble_configuration c JOIN whole_weight x ON {_OWN_WEIGHT}""",
    "v_weights": f"""
        SELECT {_KEY},
            CASE WHEN {_HAS_WHOLE_WEIGHTS} THEN (SELECT x.sign FROM current_whole_weight x WHERE {_OWN_WEIGHT})
            ELSE (SELECT CASE WHEN COUNT(*) = COUNT(x.sign)
                    THEN CAST(1 - 2 * (COUNT(NULLIF(x.sign, 1)) % 2) AS INTEGER) END
                FROM ensemble_flavour ef
                JOIN flavour f ON f.id = ef.flavour_id
                LEFT JOIN current_sign x ON {earlier._SAME_QUARK}
                WHERE ef.ensemble_id = c.ensemble_id AND f.multiplicity % 2 = 1) END AS sign,
            CASE WHEN {_HAS_WHOLE_WEIGHTS} THEN (SELECT x.ln_w FROM current_whole_weight x WHERE {_OWN_WEIGHT})
            ELSE (SELECT CASE WHEN COUNT(*) = COUNT(x.ln_w) THEN COALESCE(SUM(x.ln_w), 0.0) END
                FROM ensemble_term t
                LEFT JOIN current_factor x ON x.configuration_id = c.configuration_id AND x.term_id = t.term_id
                WHERE t.ensemble_id = c.ensemble_id) END AS ln_w
        FROM ensemble_configuration c""",
}


def upgrade() -> None:
    _create_tables()
    op.add_column("trajectory", sa.Column("checkpoint", sa.JSON(), nullable=True))
    for name, query in _NEW_VIEWS.items():
        op.execute(f"CREATE VIEW {name} AS {query}")
    for name, query in _CHANGED_VIEWS.items():
        # PostgreSQL cannot drop a view that others use, and SQLite cannot replace one.
        if op.get_bind().dialect.name == "sqlite":
            op.execute(f"DROP VIEW {name}")
            op.execute(f"CREATE VIEW {name} AS {query}")
        else:
            op.execute(f"CREATE OR REPLACE VIEW {name} AS {query}")


def _create_tables() -> None:
    op.create_table(
        "simulation_parameter",
        _reference("simulation_parameter", "simulation_id", "simulation"),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("numbers", sa.JSON(), nullable=False),
        _reference("simulation_parameter", "activity_id", "activity"),
        sa.PrimaryKeyConstraint("simulation_id", "name", name=op.f("pk_simulation_parameter")),
    )
    op.create_table(
        "trajectory_flow",
        _reference("trajectory_flow", "replica_id", "replica"),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("gauge_group", sa.Text(), nullable=False),
        *(sa.Column(name, sa.Double(), nullable=False) for name in ("t", "e_clover", "e_plaquette")),
        sa.Column("charge", sa.Double(), nullable=True),
        _reference("trajectory_flow", "activity_id", "activity"),
        sa.CheckConstraint("gauge_group IN ('su3', 'u1')", name=op.f("ck_trajectory_flow_gauge_group")),
        sa.CheckConstraint(
            "abs(t) < 1e300 AND abs(e_clover) < 1e300 AND abs(e_plaquette) < 1e300 AND abs(charge) < 1e300",
            name=op.f("ck_trajectory_flow_finite"),
        ),
        sa.PrimaryKeyConstraint("replica_id", "number", "gauge_group", "t", name=op.f("pk_trajectory_flow")),
    )
    op.create_table(
        "location_note",
        sa.Column("id", sa.Integer(), nullable=False),
        _reference("location_note", "location_id", "location"),
        sa.Column("is_there", sa.Boolean(), nullable=False),
        sa.Column("site", sa.Text(), nullable=True),
        _reference("location_note", "activity_id", "activity"),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_location_note")),
    )
    op.create_index(op.f("ix_location_note_location_id"), "location_note", ["location_id"])
    op.create_table(
        "whole_weight",
        _reference("whole_weight", "id", "result"),
        _reference("whole_weight", "configuration_id", "configuration"),
        _reference("whole_weight", "ensemble_id", "ensemble"),
        sa.Column("sign", sa.Integer(), nullable=False),
        sa.Column("ln_w", sa.Double(), nullable=False),
        sa.CheckConstraint("sign IN (-1, 0, 1)", name=op.f("ck_whole_weight_sign")),
        sa.CheckConstraint("abs(ln_w) < 1e300", name=op.f("ck_whole_weight_finite")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_whole_weight")),
    )
    op.create_index(
        op.f("ix_whole_weight_ensemble_id"), "whole_weight", ["ensemble_id", "configuration_id", "id"]
    )


def _reference(table: str, name: str, target: str) -> sa.Column[Any]:
    key = sa.ForeignKey(f"{target}.id", name=op.f(f"fk_{table}_{name}"))
    return sa.Column(name, sa.Integer(), key, nullable=False)
