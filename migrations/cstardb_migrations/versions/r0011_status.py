"""What is done, running, failed and missing, for each ensemble and kind of work.

To ask each configuration for each of its factors takes three times as long as to list what it has. So
configurations are grouped by such a list, and only the few groups are compared with what is needed.
"""

from typing import NamedTuple

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"

QUOTED_NAME = "' ''' || replace(x.name, '''', '''\"''\"''') || ''''"
"""For a shell, with a blank in front."""

_FLAVOURS = "ensemble_flavour ef JOIN flavour f ON f.id = ef.flavour_id WHERE ef.ensemble_id = e.id"
_ODD = f"{_FLAVOURS} AND f.multiplicity % 2 = 1"
_PAIRS = f"""ensemble_flavour eg JOIN flavour g ON g.id = eg.flavour_id, {_FLAVOURS}
    AND eg.ensemble_id = e.id AND f.position <= g.position"""
_GROUPS = """(SELECT 'su3' AS name UNION ALL SELECT 'u1') k, simulation s
    WHERE s.id = e.simulation_id AND CASE k.name WHEN 'su3' THEN s.su3_beta ELSE s.u1_alpha END IS NOT NULL"""
_STANDS = "NOT EXISTS (SELECT 1 FROM retraction WHERE result_id = x.id)"
_HAS_WEIGHTS = f"EXISTS (SELECT 1 FROM whole_weight x WHERE x.ensemble_id = e.id AND {_STANDS})"
_HAS_JOBS = "EXISTS (SELECT 1 FROM job WHERE ensemble_id = e.id AND kind = '{}')"
_OWN = "x.configuration_id = c.id"
_OF_QUARK = "x.field_id = c.field_id AND x.operator_id = f.operator_id AND x.kappa = f.kappa"
_NEWEST_SIGN = f"(SELECT x.sign FROM sign x WHERE {_OF_QUARK} AND {_STANDS} ORDER BY x.id DESC LIMIT 1)"
_CONFIGURATIONS = """replica r JOIN configuration c ON c.replica_id = r.id
    WHERE r.simulation_id = e.simulation_id AND NOT c.removed"""
_TASKS = "job j JOIN task t ON t.job_id = j.id"
_IS_ACTIVE = "j.state IN ('queued', 'running')"
_UNDETERMINED = f"""
    SELECT c.id, 'failed' FROM sign y CROSS JOIN configuration c CROSS JOIN replica r
    WHERE y.sign IS NULL AND c.field_id = y.field_id AND r.id = c.replica_id AND r.simulation_id = e.simulation_id
        AND NOT EXISTS (SELECT 1 FROM retraction WHERE result_id = y.id)
        AND EXISTS (SELECT 1 FROM {_FLAVOURS} AND f.operator_id = y.operator_id AND f.kappa = y.kappa)"""


class _Work(NamedTuple):
    name: str
    has: tuple[str, str]
    """A word, and the rows to take it from: what the configuration c has."""
    needs: tuple[str, str]
    """Likewise, what the ensemble e needs on each."""
    condition: str
    """Whether the work concerns e at all."""
    jobs: str
    """Picks the jobs j that do it."""
    has_any: str = "TRUE"
    """A quick way to rule out a configuration."""


def _has_a_row(rows: str) -> str:
    """PostgreSQL would turn EXISTS into a join that reads the configurations of all ensembles for each."""
    return f"(SELECT 1 FROM {rows} LIMIT 1) IS NOT NULL"


def _works() -> list[_Work]:
    signed = f"{_FLAVOURS} AND (f.multiplicity % 2 = 1 OR NOT EXISTS (SELECT 1 FROM {_ODD}))"
    terms, has_quarks = "ensemble_term t WHERE t.ensemble_id = e.id", f"EXISTS (SELECT 1 FROM {_FLAVOURS})"
    own = "j.ensemble_id = e.id AND j.kind"
    return [
        _Work(
            "sign",
            ("f.id", f"{signed} AND {_NEWEST_SIGN} IS NOT NULL"),
            ("f.id", signed),
            f"NOT {_HAS_WEIGHTS} AND EXISTS (SELECT 1 FROM {_ODD}) OR {_HAS_JOBS.format('sign')}",
            f"{own} IN ('sign', 'reweight')",
        ),
        _Work(
            "reweight",
            ("x.term_id", f"factor x WHERE {_OWN} AND {_STANDS}"),
            ("t.term_id", terms),
            f"NOT {_HAS_WEIGHTS} AND EXISTS (SELECT 1 FROM {terms}) OR {_HAS_JOBS.format('reweight')}",
            f"{own} = 'reweight'",
        ),
        _Work(
            "weight",
            ("x.ensemble_id", f"whole_weight x WHERE {_OWN} AND x.ensemble_id = e.id AND {_STANDS}"),
            ("e.id", "simulation s WHERE s.id = e.simulation_id"),
            _HAS_WEIGHTS,
            "FALSE",
        ),
        _Work(
            "spectrum",
            ("f.id", f"{_FLAVOURS} AND EXISTS (SELECT 1 FROM spectrum x WHERE {_OF_QUARK} AND {_STANDS})"),
            ("f.id", _FLAVOURS),
            has_quarks,
            f"{own} = 'spectrum'",
            _has_a_row("spectrum WHERE field_id = c.field_id"),
        ),
        _Work(
            "flow",
            ("x.gauge_group", f"flow x WHERE {_OWN} AND {_STANDS}"),
            ("k.name", _GROUPS),
            "TRUE",
            "j.kind = 'flow' AND j.ensemble_id IN (SELECT id FROM ensemble WHERE simulation_id = e.simulation_id)",
            _has_a_row(f"flow x WHERE {_OWN}"),
        ),
        _Work(
            "mesons",
            ("x.first_flavour_id || '-' || x.second_flavour_id", f"correlator x WHERE {_OWN} AND {_STANDS}"),
            ("f.id || '-' || g.id", _PAIRS),
            has_quarks,
            f"{own} = 'mesons'",
            _has_a_row(f"correlator x WHERE {_OWN}"),
        ),
    ]


def _row(name: str, condition: str, total: str, done: str, running: str, failed: str) -> str:
    """DISTINCT has each count made once, and still lets a query pick one ensemble first."""
    counts = f"CAST({done} AS INTEGER) AS done, {running} AS running, {failed} AS failed, {total} AS total"
    return f"""
        SELECT name, id, work, done, running, failed, COALESCE(total - done - running - failed, 0) AS missing FROM (
            SELECT DISTINCT e.name, e.id, '{name}' AS work, {counts}
            FROM ensemble e WHERE NOT e.removed AND ({condition})) x"""


def _counted(work: _Work, joined: str) -> str:
    has = f"(SELECT {joined}(CAST({work.has[0]} AS TEXT), ',') FROM {work.has[1]})"
    lacks = f"""EXISTS (SELECT 1 FROM {work.needs[1]}
        AND ',' || COALESCE(h.has, '') || ',' NOT LIKE '%,' || {work.needs[0]} || ',%')"""
    groups = f"SELECT {has} AS has, COUNT(*) AS n FROM {_CONFIGURATIONS} AND {work.has_any} GROUP BY 1"
    tasks = f"""
        SELECT t.configuration_id, CASE t.state WHEN 'pending' THEN 'running' ELSE 'failed' END AS state
        FROM {_TASKS} WHERE {work.jobs} AND j.state NOT IN ('succeeded', 'cancelled')
            AND (t.state = 'failed' OR t.state = 'pending' AND {_IS_ACTIVE})"""
    tasks += f" UNION ALL {_UNDETERMINED}" * (work.name == "sign")
    states = f"""
        SELECT {has} AS has, o.state, COUNT(*) AS n
        FROM (SELECT configuration_id, MAX(state) AS state FROM ({tasks}) t GROUP BY 1) o
        JOIN configuration c ON c.id = o.configuration_id WHERE NOT c.removed GROUP BY 1, 2"""
    running, failed = (
        f"(SELECT CAST(COALESCE(SUM(n), 0) AS INTEGER) FROM ({states}) h WHERE h.state = '{state}' AND {lacks})"
        for state in ("running", "failed")
    )
    done = f"(SELECT COALESCE(SUM(CASE WHEN {lacks} THEN 0 ELSE n END), 0) FROM ({groups}) h)"
    return _row(work.name, work.condition, f"(SELECT COUNT(*) FROM {_CONFIGURATIONS})", done, running, failed)


def _generated() -> str:
    jobs = "j.ensemble_id = e.id AND j.kind = 'generate'"
    done = f"(SELECT COUNT(*) FROM {_CONFIGURATIONS} AND c.activity_id IN (SELECT activity_id FROM job j WHERE {jobs}))"
    running, failed = (
        f"(SELECT COUNT(*) FROM {_TASKS} WHERE {jobs} AND {_IS_ACTIVE} AND t.state = '{state}')"
        for state in ("pending", "failed")
    )
    return _row("generate", _HAS_JOBS.format("generate"), "CAST(NULL AS INTEGER)", done, running, failed)


def status_view(dialect: str) -> str:
    rows = [_counted(work, "group_concat" if dialect == "sqlite" else "string_agg") for work in _works()]
    # It is quicker there. PostgreSQL would scan the list for each row once it is long.
    if dialect == "sqlite":
        rows = [row.replace(_STANDS, "x.id NOT IN (SELECT result_id FROM retraction)") for row in rows]
    return f"""
        SELECT x.name AS ensemble, x.work, x.done, x.running, x.failed, x.missing,
            (SELECT COALESCE(SUM(t.seconds * COALESCE(t.ranks, 1)), 0) / 3600.0 FROM {_TASKS}
                WHERE j.ensemble_id = x.id AND j.kind = x.work) AS core_hours,
            CASE WHEN x.failed + x.missing > 0 AND x.work NOT IN ('weight', 'generate')
                THEN 'cstardb run ' || x.work || {QUOTED_NAME} END AS command
        FROM ({" UNION ALL ".join([*rows, _generated()])}) x"""


def upgrade() -> None:
    # The core hours are summed without reading the requests, which are most of the table.
    op.create_index(op.f("ix_task_job_id"), "task", ["job_id", "seconds", "ranks"])
    unknown = sa.text("sign IS NULL")
    op.create_index(
        op.f("ix_sign_undetermined"), "sign", ["field_id"], sqlite_where=unknown, postgresql_where=unknown
    )
    op.execute(f"CREATE VIEW v_status AS {status_view(op.get_bind().dialect.name)}")
