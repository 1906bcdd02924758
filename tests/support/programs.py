"""Recipes of `run program` with small shell scripts."""

import json
from pathlib import Path

VALUE = 'echo "pbp $3.5" > "$2"'
"""The arguments of a script are {config}, {out} and {number}."""
COUNT_RANKS = """
import sys
from mpi4py import MPI
ranks = MPI.COMM_WORLD.allreduce(1)
if MPI.COMM_WORLD.rank == 0:
    open(sys.argv[1], "w").write("pbp %d" % ranks)"""


def recipe(script=VALUE, file="own/recipe.toml", **keys):
    """The script notes each of its runs for `calls`."""
    folder = Path(file).parent
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "measure").write_text(f'#!/bin/bash\necho "$3" >> {Path("calls").resolve()}\n{script}\n')
    (folder / "measure").chmod(0o755)
    keys = {
        "name": "own",
        "command": ["./measure", "{config}", "{out}", "{number}"],
        "reads": "values",
    } | keys
    Path(file).write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    return file


def calls():
    return sorted(map(int, Path("calls").read_text().split())) if Path("calls").exists() else []


def values(catalogue, name="pbp"):
    query = f"SELECT number, value FROM v_measurements WHERE ensemble = 'tiny' AND name = '{name}' ORDER BY 1"
    return {row["number"]: row["value"] for row in catalogue.sql(query)}


def counts(catalogue, work="program own", name="tiny"):
    """Done, running, failed and missing."""
    return next(
        ((x.done, x.running, x.failed, x.missing) for x in catalogue.status(name) if x.work == work), None
    )
