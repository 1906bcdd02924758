"""`status`: the view `v_status`, with commands that fit. Plain queries spare the loading of the models."""

import json
import shlex
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from cstardb.ensembles.selection import format_numbers, natural_order
from cstardb.physics import Further, has_no_job
from cstardb.records.edits import WorkStatus
from cstardb.storage.database import Database

WORKS = ("generate", "sign", "reweight", "weight", "spectrum", "flow", "mesons")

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
# Twisted-mass factors can only be imported.
_LACKS_A_COMPUTABLE_FACTOR = """
    SELECT 1 FROM ensemble e JOIN ensemble_flavour ef ON ef.ensemble_id = e.id
    JOIN weight_term t ON t.flavour_id = ef.flavour_id AND NOT t.removed AND t.name IN ('eo', 'mass', 'rat')
    JOIN replica r ON r.simulation_id = e.simulation_id JOIN configuration c ON c.replica_id = r.id AND NOT c.removed
    WHERE e.name = ? AND NOT e.removed
        AND NOT EXISTS (SELECT 1 FROM current_factor x WHERE x.configuration_id = c.id AND x.term_id = t.id)
    LIMIT 1"""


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


def _with_commands(ask: Callable[..., list[Any]], rows: list[Any]) -> list[WorkStatus]:
    """The view does not know which ensembles the jobs refuse."""
    boundaries, further = {}, defaultdict[str, dict[str, tuple[float, ...]]](dict)
    for name, boundary, parameter, numbers in ask(_PARAMETERS):
        boundaries[name] = boundary
        further[name] |= {parameter: tuple(json.loads(numbers))} if parameter else {}
    found, with_files = [], {name for name in {row[0] for row in rows} if ask(_HAS_FILE, name)}
    for name, work, done, running, failed, missing, hours, command in rows:
        words = ["cstardb", "run", work, name]
        if work == "sign" and failed and not missing and (numbers := ask(_UNDETERMINED, name)):
            words += ["--again", "--configs", format_numbers(x for (x,) in numbers)]
        is_program = work not in WORKS
        if is_program:
            ((parameters,),) = ask(_NEWEST_RECIPE, name, work.removeprefix("program "))
            words = ["cstardb", "run", "program", name, json.loads(parameters)["recipe"]]
        is_supported = is_program or not has_no_job(boundaries[name], Further.of(further[name]), work)
        can_run = command and name in with_files and is_supported
        if can_run and work == "reweight":
            can_run = ask(_LACKS_A_COMPUTABLE_FACTOR, name)
        found.append(
            WorkStatus(
                name, work, done, running, failed, missing, hours, shlex.join(words) if can_run else None
            )
        )
    return found
