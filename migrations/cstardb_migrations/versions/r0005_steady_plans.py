"""The same rows in every view, by queries that PostgreSQL cannot plan badly.

It took "is the newest" to hold for one row in the whole table, and so chose loops within loops. Now a view
looks up the newest row of each slot where it can list the slots, and elsewhere hides that condition from the
estimate. SQLite plans the earlier views well, and keeps them.
"""

from alembic import op

from cstardb_migrations.versions import r0002_views as first
from cstardb_migrations.versions import r0004_imports as imports

revision = "0005"
down_revision = "0004"

_KEY = first._KEY
_OF_QUARK = "y.field_id = c.field_id AND y.operator_id = f.operator_id AND y.kappa = f.kappa"
_OF_TERM = "y.configuration_id = c.configuration_id AND y.term_id = t.term_id"
# OFFSET keeps the planner from mixing these small tables in among the large ones.
_FLAVOURS = """LATERAL (
    SELECT f.* FROM ensemble_flavour ef JOIN flavour f ON f.id = ef.flavour_id
    WHERE ef.ensemble_id = c.ensemble_id OFFSET 0) f"""
_TERMS = "JOIN ensemble_term t ON t.ensemble_id = c.ensemble_id"


def _newest(table: str, slot: str, column: str = "y.*") -> str:
    return f"""(
        SELECT {column} FROM {table} y
        WHERE {slot} AND NOT EXISTS (SELECT 1 FROM retraction WHERE result_id = y.id)
        ORDER BY y.id DESC LIMIT 1)"""


def _current_rows(table: str) -> str:
    """In the place of `first._rows`."""
    slots, slot = (_TERMS, _OF_TERM) if table == "factor" else (f"CROSS JOIN {_FLAVOURS}", _OF_QUARK)
    return f"ensemble_configuration c {slots} CROSS JOIN LATERAL {_newest(table, slot)} x"


def _by_slot(query: str, table: str) -> str:
    assert first._rows(table) in query
    return query.replace(first._rows(table), _current_rows(table))


def _whole(column: str) -> str:
    return _newest("whole_weight", imports._OWN_WEIGHT.replace("x.", "y."), column)


_VIEWS = {
    # A condition within COALESCE is taken to hold for half of the rows.
    **{
        f"current_{table}": f"SELECT x.* FROM {table} x WHERE COALESCE({rule}, FALSE)"
        for table, rule in (first._IS_NEWEST | {"whole_weight": imports._IS_NEWEST_WEIGHT}).items()
    },
    "ensemble_term": " UNION ALL ".join(
        f"""
        SELECT ef.ensemble_id, t.id AS term_id, f.name AS flavour
        FROM ensemble_flavour ef JOIN flavour f ON f.id = ef.flavour_id JOIN weight_term t ON {link}"""
        for link in ("t.flavour_id = f.simulated_id AND t.inherited", "t.flavour_id = f.id")
    ),
    "ensemble_result": imports._CHANGED_VIEWS["ensemble_result"].replace(
        first._SAME_QUARK,
        "x.field_id = c.field_id AND COALESCE(x.operator_id = f.operator_id AND x.kappa = f.kappa, FALSE)",
    ),
    **{
        name: _by_slot(first._VIEWS[name], "sign")
        for name in ("v_signs", "v_scan_points", "v_scan_modes", "v_crossings")
    },
    "v_spectra": _by_slot(first._VIEWS["v_spectra"], "spectrum"),
    "v_factors": _by_slot(first._VIEWS["v_factors"], "factor"),
    "v_factor_sources": _by_slot(imports._NEW_VIEWS["v_factor_sources"], "factor"),
    "v_weights": f"""
        SELECT {_KEY},
            CASE WHEN {imports._HAS_WHOLE_WEIGHTS} THEN {_whole("y.sign")}
            ELSE (SELECT CASE WHEN COUNT(*) = COUNT(x.sign)
                    THEN CAST(1 - 2 * (COUNT(NULLIF(x.sign, 1)) % 2) AS INTEGER) END
                FROM {_FLAVOURS}
                LEFT JOIN LATERAL {_newest("sign", _OF_QUARK)} x ON TRUE
                WHERE COALESCE(f.multiplicity % 2 = 1, FALSE)) END AS sign,
            CASE WHEN {imports._HAS_WHOLE_WEIGHTS} THEN {_whole("y.ln_w")}
            WHEN COUNT(t.term_id) = COUNT(x.ln_w) THEN COALESCE(SUM(x.ln_w ORDER BY t.term_id), 0.0) END AS ln_w
        FROM ensemble_configuration c
        LEFT {_TERMS}
        LEFT JOIN LATERAL {_newest("factor", _OF_TERM)} x ON TRUE
        GROUP BY {_KEY}, c.ensemble_id, c.configuration_id, c.field_id""",
}


def upgrade() -> None:
    if op.get_bind().dialect.name == "postgresql":
        for name, query in _VIEWS.items():
            op.execute(f"CREATE OR REPLACE VIEW {name} AS {query}")
        # Digits hardly compress, and the attempt took most of the time of storing a flow.
        op.execute(
            "ALTER TABLE flow_point ALTER slices SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160)"
        )
