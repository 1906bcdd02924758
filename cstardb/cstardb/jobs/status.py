"""`status`: the view `v_status`, which the kinds of job define. Plain queries spare the loading of the models."""

import json
import shlex
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from cstardb.ensembles.selection import format_numbers, natural_order
from cstardb.options.jobs import KINDS
from cstardb.physics import Further, has_no_job
from cstardb.records.edits import WorkStatus
from cstardb.storage.database import Database

_BUILT_IN = [kind for kind in KINDS if kind != "program"]
_AFTER_WEIGHTS = _BUILT_IN.index("reweight") + 1
WORKS = (*_BUILT_IN[:_AFTER_WEIGHTS], "weight", *_BUILT_IN[_AFTER_WEIGHTS:])
"""In the order of the rows. Those of the programs follow."""

_Ask = Callable[..., list[Any]]

_PARAMETERS = """
    SELECT e.name, s.time_boundary, p.name, CAST(p.numbers AS TEXT)
    FROM ensemble e JOIN simulation s ON s.id = e.simulation_id
    LEFT JOIN simulation_parameter p ON p.simulation_id = s.id WHERE NOT e.removed"""
_UNDETERMINED = "SELECT number FROM v_signs WHERE ensemble = ? AND sign IS NULL"
_NEWEST_RECIPE = """
    SELECT CAST(a.parameters AS TEXT) FROM program_job p JOIN ensemble e ON e.id = p.ensemble_id
    JOIN job j ON j.id = p.job_id JOIN activity a ON a.id = j.activity_id
    WHERE e.name = ? AND NOT e.removed AND p.program = ? ORDER BY j.id DESC LIMIT 1"""
_HAS_FILE = "SELECT 1 FROM v_configurations WHERE ensemble = ? AND sha256 IS NOT NULL LIMIT 1"


def status_of(database: Database, name: str | None) -> list[WorkStatus]:
    with database.connected() as connection:

        def ask(query: str, *values: object) -> list[Any]:
            return list(connection.execute(query if database.file else query.replace("?", "%s"), values))

        everything = "SELECT * FROM v_status"
        found = _with_commands(
            ask, ask(everything) if name is None else ask(f"{everything} WHERE ensemble = ?", name)
        )
    if name is not None and not found:
        from cstardb.ensembles.definition import find_ensemble

        with database.read() as session:
            find_ensemble(session, name)
    return sorted(found, key=lambda x: (natural_order(x.ensemble), (*WORKS, x.work).index(x.work), x.work))


def _with_commands(ask: _Ask, rows: list[Any]) -> list[WorkStatus]:
    """The view does not know which ensembles the jobs refuse."""
    boundaries, further = {}, defaultdict[str, dict[str, tuple[float, ...]]](dict)
    for name, boundary, parameter, numbers in ask(_PARAMETERS):
        boundaries[name] = boundary
        further[name] |= {parameter: tuple(json.loads(numbers))} if parameter else {}
    found, with_files = [], {name for name in {row[0] for row in rows} if ask(_HAS_FILE, name)}
    for row in (WorkStatus(*row) for row in rows):
        name = row.ensemble
        is_refused = row.work in KINDS and has_no_job(boundaries[name], Further.of(further[name]), row.work)
        can_run = row.command and name in with_files and not is_refused
        found.append(
            replace(row, command=shlex.join(["cstardb", "run", *_words(ask, row)]) if can_run else None)
        )
    return found


def _words(ask: _Ask, row: WorkStatus) -> list[str]:
    kind, _, program = row.work.partition(" ")
    if program:
        ((parameters,),) = ask(_NEWEST_RECIPE, row.ensemble, program)
        return [kind, row.ensemble, json.loads(parameters)["recipe"]]
    if kind == "sign" and not row.missing and (numbers := ask(_UNDETERMINED, row.ensemble)):
        return [kind, row.ensemble, "--again", "--configs", format_numbers(x for (x,) in numbers)]
    return [kind, row.ensemble]
