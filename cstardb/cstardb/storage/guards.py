"""The triggers that say which stored rows a contributor may change: what was unknown, and what an edit has logged."""

from collections.abc import Iterator
from typing import NamedTuple

from cstardb.storage.models import Base

# Transactions are numbered in order, and a row's xmin is the one that wrote it.
WRITTEN_JUST_NOW = "age({}.xmin) <= 0"

_FILLED_IN_LATER = {
    "gauge_field": ["sha256", "size_bytes", "plaquette_su3", "plaquette_u1", "landmarks"],
    "configuration": ["trajectory", "field_id"],
    "flavour": ["rational_id"],
}


class _Editable(NamedTuple):
    columns: list[str]
    row: str
    """The condition that the change c is about the row OLD."""
    indirect: tuple[str, ...] = ()
    """The attributes that are no column of this table."""
    may_vanish: bool = False


_OF_SIMULATION = "c.ensemble_id IN (SELECT id FROM ensemble WHERE simulation_id = OLD.{})"
_OF_HISTORY = _Editable([], "c.replica_id = OLD.replica_id", ("history",), may_vanish=True)
EDITABLE = {
    "ensemble": _Editable(["name", "removed"], "c.ensemble_id = OLD.id"),
    "simulation": _Editable(
        Base.metadata.tables["simulation"].columns.keys()[1:], _OF_SIMULATION.format("id")
    ),
    "simulation_parameter": _Editable(
        ["numbers"],
        f"{_OF_SIMULATION.format('simulation_id')} AND c.item = OLD.name",
        ("parameter",),
        may_vanish=True,
    ),
    "flavour": _Editable(
        ["name", "multiplicity", "kappa", "operator_id", "rational_id"],
        "c.flavour_id IN (OLD.id, OLD.simulated_id)",
        ("operator", "rational"),
    ),
    "weight_term": _Editable(["removed"], "c.flavour_id = OLD.flavour_id AND c.item = OLD.name", ("term",)),
    "replica": _Editable(["name", "removed"], "c.replica_id = OLD.id"),
    "configuration": _Editable(
        ["removed", "trajectory", "field_id"], "c.configuration_id = OLD.id", ("field",)
    ),
    "gauge_field": _Editable(
        _FILLED_IN_LATER["gauge_field"],
        "c.configuration_id IN (SELECT id FROM configuration WHERE field_id = OLD.id)",
        ("field",),
    ),
    "trajectory": _OF_HISTORY,
    "trajectory_flow": _OF_HISTORY,
    "retraction": _Editable([], "c.result_id = OLD.result_id", ("retraction",), may_vanish=True),
}
"""A contributor changes these only as an edit does: after logging the change, in the same transaction."""

_REFUSE = "RAISE insufficient_privilege USING MESSAGE ="
_UNLOGGED = f"{_REFUSE} format('a %s is changed only by an edit of cstardb, which logs it', TG_TABLE_NAME);"
_LOGGED = f"""
    SELECT 1 FROM change c JOIN activity a ON a.id = c.activity_id
    WHERE a.user_name = session_user AND {WRITTEN_JUST_NOW.format("c")}"""
_GAINS_A_FILE = """(n.key = 'field_id' AND EXISTS (
    SELECT 1 FROM gauge_field was JOIN gauge_field becomes USING (cstar, time_boundary)
    WHERE was.id = OLD.field_id AND was.sha256 IS NULL AND becomes.id = NEW.field_id AND becomes.sha256 IS NOT NULL))"""
_KEEP_WHEN_DONE = f"""
    IF OLD.state = 'done' AND NOT {WRITTEN_JUST_NOW.format("OLD")} THEN
        {_REFUSE} 'a task that is done cannot be changed';
    END IF;"""


class Guard(NamedTuple):
    name: str
    table: str
    events: str
    level: str
    body: str


def guards() -> Iterator[Guard]:
    yield Guard("cstardb_keep_when_done", "task", "UPDATE", "ROW", _KEEP_WHEN_DONE)
    for table, editable in EDITABLE.items():
        yield Guard(
            f"cstardb_edit_{table}", table, "UPDATE OR DELETE", "ROW", _only_as_logged(table, editable)
        )
        # A statement that meets no row is refused too.
        columns = ", ".join(x for x in editable.columns if x not in _FILLED_IN_LATER.get(table, ()))
        body = f"IF NOT EXISTS ({_LOGGED} AND c.id = (SELECT MAX(id) FROM change)) THEN {_UNLOGGED} END IF;"
        events = f"UPDATE OF {columns} OR DELETE" if columns else "DELETE"
        yield Guard(f"cstardb_log_first_{table}", table, events, "STATEMENT", body)


def _only_as_logged(table: str, editable: _Editable) -> str:
    """Each column that changes must be logged with its new value, unless it is filled in."""
    is_indirect = " OR ".join(["false", *(f"c.attribute = '{name}'" for name in editable.indirect)])
    has_value = "CASE WHEN c.attribute = n.key THEN COALESCE(c.new_value, 'null')::jsonb = n.value END"
    is_filled = [f"(n.key = '{name}' AND OLD.{name} IS NULL)" for name in _FILLED_IN_LATER.get(table, ())]
    is_filled += [_GAINS_A_FILE] * (table == "configuration")
    return f"""
        IF TG_OP = 'DELETE' THEN
            IF NOT EXISTS ({_LOGGED} AND {editable.row} AND ({is_indirect})) THEN {_UNLOGGED} END IF;
            RETURN OLD;
        END IF;
        IF EXISTS (
            SELECT 1 FROM jsonb_each(to_jsonb(NEW)) n
            WHERE n.value <> to_jsonb(OLD) -> n.key AND NOT ({" OR ".join(["false", *is_filled])})
                AND NOT EXISTS ({_LOGGED} AND {editable.row} AND ({is_indirect} OR {has_value}))
        ) THEN {_UNLOGGED} END IF;"""
