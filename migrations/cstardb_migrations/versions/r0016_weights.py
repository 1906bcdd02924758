"""An imported weight may be a mere modulus, and also enters the weights of targets."""

from alembic import op

from cstardb_migrations.versions import r0004_imports as imports
from cstardb_migrations.versions import r0005_steady_plans as steady

revision = "0016"
down_revision = "0015"


def _has_weights(ensemble: str, condition: str = "TRUE") -> str:
    return f"""EXISTS (SELECT 1 FROM whole_weight w WHERE w.ensemble_id = {ensemble} AND {condition}
        AND NOT EXISTS (SELECT 1 FROM retraction WHERE result_id = w.id))"""


def _flavours(ensemble: str) -> str:
    return f"ensemble_flavour ef JOIN flavour f ON f.id = ef.flavour_id WHERE ef.ensemble_id = {ensemble}"


def _in_doubt(dialect: str) -> str:
    """The ensembles whose weights `db upgrade` has put in doubt."""
    spoils = "json_extract(a.parameters, '$.spoils')" if dialect == "sqlite" else "a.parameters ->> 'spoils'"
    return f"""
        SELECT e.id AS ensemble_id FROM ensemble e WHERE e.simulation_id IN (
            SELECT own.simulation_id FROM activity a
            CROSS JOIN ensemble_activity k CROSS JOIN ensemble own
            WHERE a.kind = 'db upgrade' AND {spoils} = 'weights' AND k.activity_id = a.id AND own.id = k.ensemble_id
                AND EXISTS (SELECT 1 FROM change x WHERE x.activity_id = a.id AND x.result_id IS NOT NULL
                    AND NOT EXISTS (SELECT 1 FROM retraction WHERE result_id = x.result_id)
                    AND (SELECT y.new_value FROM change y WHERE y.result_id = x.result_id AND y.attribute = 'doubt'
                        ORDER BY y.id DESC LIMIT 1) IS NOT NULL))"""


_HAS_TERM = "EXISTS (SELECT 1 FROM weight_term t WHERE t.flavour_id = f.id AND NOT t.removed)"
_PARAMETER = (
    "EXISTS (SELECT 1 FROM simulation_parameter p WHERE p.simulation_id = e.simulation_id AND p.name = {})"
)
_SIMULATED = _flavours("COALESCE(e.parent_id, e.id)")
_LACKING_FACTORS = f"""
    SELECT e.id FROM ensemble e WHERE {_PARAMETER.format("'needs reweighting'")} AND (
        NOT EXISTS (SELECT 1 FROM {_SIMULATED} AND {_HAS_TERM})
        OR EXISTS (SELECT 1 FROM {_SIMULATED} AND NOT {_HAS_TERM}
            AND NOT {_PARAMETER.format("'twisted mass of flavour ' || f.position")}))"""

_IMPORTS = f"c.ensemble_id IN (SELECT e.id FROM ensemble e WHERE {_has_weights('e.id')})"
_INHERITS = f"c.ensemble_id IN (SELECT e.id FROM ensemble e WHERE {_has_weights('e.parent_id')})"
_PARENT = "(SELECT parent_id FROM ensemble WHERE id = c.ensemble_id)"
_MOVED = """ensemble_flavour ef JOIN flavour moved ON moved.id = ef.flavour_id
    JOIN flavour f ON moved.simulated_id IS NOT NULL AND f.id IN (moved.id, moved.simulated_id)"""


def _product(flavours: str, when_none: str = "1") -> str:
    """Of the signs of those flavours f that have an odd multiplicity. NULL while one is missing."""
    return f"""(
        SELECT CASE WHEN COUNT(*) = 0 THEN {when_none} WHEN COUNT(*) = COUNT(x.sign)
            THEN CAST(1 - 2 * (COUNT(NULLIF(x.sign, 1)) % 2) AS INTEGER) END
        FROM (SELECT {steady._newest("sign", steady._OF_QUARK, "y.sign")} AS sign
            FROM {flavours} AND f.multiplicity % 2 = 1) x)"""


def _imported(ensemble: str, value: str) -> str:
    return f"""(
        SELECT {value} FROM whole_weight w
        WHERE w.ensemble_id = {ensemble} AND w.configuration_id = c.configuration_id
            AND NOT EXISTS (SELECT 1 FROM retraction WHERE result_id = w.id)
        ORDER BY w.id DESC LIMIT 1)"""


def _imported_sign(ensemble: str, shift: str) -> str:
    return _imported(
        ensemble,
        f"""CASE WHEN w.sign IS NULL THEN {_product(_flavours("c.ensemble_id"))} WHEN w.sign = 0 THEN 0
            WHEN w.sign = -{_product(_flavours(ensemble), "NULL")} THEN NULL ELSE w.sign * {shift} END""",
    )


def _weights(dialect: str) -> str:
    """The earlier view, with other cases in the place of its one for imported weights."""
    sign_shift = _product(
        f"""{_MOVED} WHERE ef.ensemble_id = c.ensemble_id
        AND moved.kappa <> (SELECT kappa FROM flavour WHERE id = moved.simulated_id)"""
    )
    shift = f"""(
        SELECT CASE WHEN COUNT(*) = COUNT(x.ln_w) THEN COALESCE(SUM(x.ln_w), 0.0) END FROM (
            SELECT CASE WHEN f.id = moved.id THEN 1 ELSE -1 END
                * {steady._newest("factor", "y.configuration_id = c.configuration_id AND y.term_id = k.id", "y.ln_w")}
                AS ln_w
            FROM {_MOVED} JOIN weight_term k ON k.flavour_id = f.id
            WHERE ef.ensemble_id = c.ensemble_id AND NOT k.removed AND NOT k.inherited) x)"""
    cases = {
        "sign": f"""WHEN {_IMPORTS} THEN {_imported_sign("c.ensemble_id", "1")}
            WHEN {_INHERITS} THEN {_imported_sign(_PARENT, sign_shift)}""",
        "ln_w": f"""WHEN c.ensemble_id IN (SELECT ensemble_id FROM weight_in_doubt) THEN NULL
            WHEN {_IMPORTS} THEN {_imported("c.ensemble_id", "w.ln_w")}
            WHEN {_INHERITS} THEN {_imported(_PARENT, "w.ln_w")} + {shift}
            WHEN c.ensemble_id IN ({_LACKING_FACTORS}) THEN NULL""",
    }
    view = (imports._CHANGED_VIEWS if dialect == "sqlite" else steady._VIEWS)["v_weights"]
    for name, new in cases.items():
        whole = (
            f"(SELECT x.{name} FROM current_whole_weight x WHERE {imports._OWN_WEIGHT})"
            if dialect == "sqlite"
            else steady._whole(f"y.{name}")
        )
        view = _replaced(view, f"WHEN {imports._HAS_WHOLE_WEIGHTS} THEN {whole}", new)
    return view


def _replaced(view: str, old: str, new: str) -> str:
    assert view.count(old) == 1
    return view.replace(old, new)


def upgrade() -> None:
    dialect = op.get_bind().dialect.name
    if dialect == "sqlite":  # As in revision 0006.
        op.execute("PRAGMA legacy_alter_table = ON")
    with op.batch_alter_table("whole_weight") as batch:
        batch.alter_column("sign", nullable=True)
    if dialect == "sqlite":
        op.execute("PRAGMA legacy_alter_table = OFF")
    views = {
        "weight_in_doubt": _in_doubt(dialect),
        "v_weights": _weights(dialect),
    }
    for name, query in views.items():
        if dialect == "sqlite":
            op.execute(f"DROP VIEW IF EXISTS {name}")
            op.execute(f"CREATE VIEW {name} AS {query}")
        else:
            op.execute(f"CREATE OR REPLACE VIEW {name} AS {query}")
