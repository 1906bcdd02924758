"""The commands that a new user begins with."""

import shlex
from functools import wraps
from pathlib import Path
from typing import Any

import cstardb
from cstardb import Catalogue
from cstardb_cli.command import Command, Task, print_warnings
from cstardb_cli.output import ProgressBar
from cstardb_cli.tasks.analysis import print_analysis
from cstardb_cli.tasks.ensembles import print_ensemble
from cstardb_cli.tasks.inspection import print_tree


def _init(url: str | None) -> str:
    """Create the catalogue, unless it is already there."""
    with Catalogue.create(url) as catalogue:
        return catalogue.location


@wraps(cstardb.demo)
def _demo(**arguments: Any) -> dict[str, cstardb.Analysis]:
    with ProgressBar() as progress:

        def on_step(text: str) -> ProgressBar:
            progress.close()
            print(text, flush=True)
            return progress

        return cstardb.demo(**arguments, on_step=on_step)


def _print_demo(analyses: dict[str, cstardb.Analysis], folder: str) -> None:
    file = Path(folder, "cstardb.sqlite")
    with Catalogue(file) as catalogue:
        simulated, target, aside = analyses.values()
        print()
        print_ensemble(catalogue.ensemble(simulated.ensemble))
        for analysis in (simulated, target):
            print()
            print_analysis(analysis)
            print_warnings(analysis)
        print("\nWhere this comes from:")
        print_tree(catalogue.provenance(analysis=target.id), limit=2)
        print("\nThe aside with negative signs, which is quenched and no physics result:")
        print_ensemble(catalogue.ensemble(aside.ensemble))
        print()
        print_analysis(aside)
        print_warnings(aside)
    query = "SELECT * FROM v_signs WHERE sign < 0"
    print(f'\nLook further with: cstardb --db {shlex.quote(str(file))} sql "{query}"')
    print(f"The report is {Path(folder, 'report', 'index.html')}")


TASK = Task(
    "Getting started",
    {
        "demo": Command(_demo, _print_demo, as_json=None),
        "init": Command(_init, lambda location: print(f"The catalogue is ready at {location}"), as_json=None),
    },
)
