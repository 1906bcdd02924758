"""What is missing. Each kind of job says once, in SQL, what a configuration needs of it.

That statement gives the kind's rows of the view `v_status`, and so `status`, the report and the web pages. It also
tells `run missing` and `ensemble show` which configurations lack what.

In the SQL, e is an ensemble or a target, c one of its configurations, x a result, j a job and t a task.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from functools import cache
from typing import Any

from sqlalchemy import Result, text
from sqlalchemy.orm import Session

from cstardb.storage.models import Ensemble
from cstardb.storage.models.provenance import ACTIVE_STATES

FLAVOURS = "ensemble_flavour ef JOIN flavour f ON f.id = ef.flavour_id WHERE ef.ensemble_id = e.id"
CONFIGURATIONS = """replica r JOIN configuration c ON c.replica_id = r.id
    WHERE r.simulation_id = e.simulation_id AND NOT c.removed"""
TASKS = "job j JOIN task t ON t.job_id = j.id"

STANDS = "NOT EXISTS (SELECT 1 FROM retraction WHERE result_id = x.id)"
OF_CONFIGURATION = f"x.configuration_id = c.id AND {STANDS}"
OF_QUARK = f"x.field_id = c.field_id AND x.operator_id = f.operator_id AND x.kappa = f.kappa AND {STANDS}"
IS_ACTIVE = f"j.state IN {ACTIVE_STATES}"
IS_UNFINISHED = "j.state NOT IN ('succeeded', 'cancelled')"

_HAS_A_ROW = re.compile(r"\(SELECT 1 FROM (\w+) WHERE (\w+) = ([\w.]+) LIMIT 1\) IS NOT NULL")


def own_jobs(*kinds: str) -> str:
    return f"j.ensemble_id = e.id AND j.kind IN ({', '.join(map(repr, kinds))})"


def has_jobs(kind: str) -> str:
    return f"EXISTS (SELECT 1 FROM job j WHERE {own_jobs(kind)})"


def has_weights(ensemble: str) -> str:
    """Whether the ensemble with this id has imported ones."""
    return f"EXISTS (SELECT 1 FROM whole_weight x WHERE x.ensemble_id = {ensemble} AND {STANDS})"


def has_a_row(table: str, column: str, value: str) -> str:
    """PostgreSQL would turn EXISTS into a join that reads the configurations of all ensembles for each."""
    return f"(SELECT 1 FROM {table} WHERE {column} = {value} LIMIT 1) IS NOT NULL"


@dataclass(frozen=True, kw_only=True)
class Needs:
    """Work consists of pieces, such as the sign of one flavour. A result with any settings gives its piece."""

    wants: str
    """Selects each `piece` that e needs on every configuration."""
    has: str
    """Selects each `piece` that c has."""
    jobs: str
    """Picks the jobs that do this work for e."""
    has_any: str = "TRUE"
    """A quick way to rule out that c has anything."""
    concerns: str | None = None
    """Whether e has a row in the status. By default it has one if it needs anything."""
    inconclusive: str | None = None
    """Selects the `configuration_id` of each result that counts as a failure."""
    is_computable: str = "TRUE"
    """Whether a job can supply any of what e lacks."""

    def wanted(self, session: Session, ensemble: Ensemble) -> frozenset[str]:
        query = f"SELECT {_listed(self.wants)} FROM ensemble e WHERE e.id = :e"
        return _pieces(_ask(session, ensemble, query).scalar())

    def lacking(self, session: Session, ensemble: Ensemble) -> dict[int, frozenset[str]]:
        """The pieces that are missing, for each configuration that lacks any."""
        wanted = self.wanted(session, ensemble)
        rest = cache(lambda present: wanted - _pieces(present))
        query = f"SELECT c.id, {_listed(self.has)} FROM ensemble e, {CONFIGURATIONS} AND e.id = :e"
        return {key: rest(present) for key, present in _ask(session, ensemble, query) if rest(present)}

    def holdings(self, session: Session, ensemble: Ensemble) -> Counter[frozenset[str]]:
        """How many configurations have each set of pieces."""
        query = (
            f"SELECT {_listed(self.has)}, COUNT(*) FROM ensemble e, {CONFIGURATIONS} AND e.id = :e GROUP BY 1"
        )
        counts = Counter[frozenset[str]]()
        for pieces, count in _ask(session, ensemble, query):
            counts[_pieces(pieces)] += count
        return counts

    def status_rows(self, work: str) -> str:
        """To ask each configuration for each piece takes three times as long as to list what it has.

        So configurations are grouped by such a list, and only the few groups are compared with what is needed.
        """
        has = _listed(self.has)
        lacks = f"""EXISTS (SELECT 1 FROM ({self.wants}) w
            WHERE ',' || COALESCE(h.has, '') || ',' NOT LIKE '%,' || w.piece || ',%')"""
        groups = f"SELECT {has} AS has, COUNT(*) AS n FROM {CONFIGURATIONS} AND ({self.has_any}) GROUP BY 1"
        tasks = f"""
            SELECT t.configuration_id, CASE t.state WHEN 'pending' THEN 'running' ELSE 'failed' END AS state
            FROM {TASKS} WHERE {self.jobs} AND {IS_UNFINISHED}
                AND (t.state = 'failed' OR t.state = 'pending' AND {IS_ACTIVE})"""
        if self.inconclusive:
            tasks += f" UNION ALL SELECT configuration_id, 'failed' FROM ({self.inconclusive}) i"
        states = f"""
            SELECT {has} AS has, o.state, COUNT(*) AS n
            FROM (SELECT configuration_id, MAX(state) AS state FROM ({tasks}) t GROUP BY 1) o
            JOIN configuration c ON c.id = o.configuration_id WHERE NOT c.removed GROUP BY 1, 2"""
        running, failed = (
            f"(SELECT COALESCE(SUM(n), 0) FROM ({states}) h WHERE h.state = '{state}' AND {lacks})"
            for state in ("running", "failed")
        )
        counts = f"""
            SELECT DISTINCT e.id, e.name, e.simulation_id, e.parent_id, '{work}' AS work,
                (SELECT COALESCE(SUM(CASE WHEN {lacks} THEN 0 ELSE n END), 0) FROM ({groups}) h) AS done,
                {running} AS running, {failed} AS failed, (SELECT COUNT(*) FROM {CONFIGURATIONS}) AS total
            FROM ensemble e WHERE NOT e.removed AND ({self.concerns or f"EXISTS ({self.wants})"})"""
        return status_rows(counts, work, is_computable=self.is_computable)


IMPORTED_WEIGHTS = Needs(
    wants="SELECT e.id AS piece",
    has=f"SELECT x.ensemble_id AS piece FROM whole_weight x WHERE x.ensemble_id = e.id AND {OF_CONFIGURATION}",
    jobs="FALSE",
    concerns=has_weights("e.id"),
    is_computable="FALSE",
)
"""The one row of the status that is no kind of job."""


def status_rows(
    counts: str, kind: str, *, jobs: str | None = None, is_computable: str = "TRUE", arguments: str = ""
) -> str:
    """With the columns of `v_status`. `jobs` are those whose core hours count, by default the own ones of the kind.

    `counts` selects the ensemble's `id` and `name`, the `work`, and the counts `done`, `running`, `failed` and
    `total`. With DISTINCT it has each count made once, and still lets a query pick one ensemble first.
    """
    quoted_name = "'''' || replace(e.name, '''', '''\"''\"''') || ''''"
    return f"""
        SELECT e.name AS ensemble, e.work, CAST(e.done AS INTEGER) AS done, CAST(e.running AS BIGINT) AS running,
            CAST(e.failed AS BIGINT) AS failed,
            CAST(COALESCE(e.total - e.done - e.running - e.failed, 0) AS BIGINT) AS missing,
            (SELECT COALESCE(SUM(t.seconds * COALESCE(t.ranks, 1)), 0) / 3600.0 FROM {TASKS}
                WHERE {jobs or own_jobs(kind)}) AS core_hours,
            CASE WHEN e.total > e.done + e.running THEN
                CASE WHEN {is_computable} THEN 'cstardb run {kind} ' || {quoted_name} || '{arguments}' END
            END AS command
        FROM ({counts}) e"""


def failures(session: Session, ensemble: Ensemble, jobs: str, **values: object) -> dict[int, int]:
    """For each configuration on which one of these jobs has failed, the newest such job."""
    query = f"""
        SELECT t.configuration_id, MAX(j.id) FROM ensemble e, {TASKS}
        WHERE e.id = :e AND {jobs} AND {IS_UNFINISHED} AND t.state = 'failed' GROUP BY 1"""
    return dict(_ask(session, ensemble, query, **values).all())


def in_dialect(dialect: str, query: str) -> str:
    """The queries here are written for PostgreSQL."""
    if dialect != "sqlite":
        return query
    # The list is quicker in SQLite. PostgreSQL would scan it for each row once it is long.
    query = query.replace(STANDS, "x.id NOT IN (SELECT result_id FROM retraction)")
    # This opens the index only once. The + keeps SQLite from starting with that table.
    query = _HAS_A_ROW.sub(r"+\3 IN (SELECT \2 FROM \1)", query)
    return query.replace("string_agg(", "group_concat(")


def _ask(session: Session, ensemble: Ensemble, query: str, **values: object) -> Result[*tuple[Any, ...]]:
    """The query calls the ensemble's id :e."""
    query = in_dialect(session.get_bind().dialect.name, query)
    return session.execute(text(query), {"e": ensemble.id, **values})


def _listed(pieces: str) -> str:
    return f"(SELECT string_agg(CAST(p.piece AS TEXT), ',') FROM ({pieces}) p)"


def _pieces(listed: str | None) -> frozenset[str]:
    return frozenset(listed.split(",") if listed else ())
