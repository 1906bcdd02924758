"""cstardb demo"""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument

import cstardb
from cstardb_cli.analyse import print_analysis
from cstardb_cli.ensemble import print_ensemble
from cstardb_cli.options import Force
from cstardb_cli.progress import ProgressBar
from cstardb_cli.trace import print_tree


def demo(
    folder: Annotated[
        Path,
        Argument(
            metavar="[DIR]", help="The folder for the demo's fields and catalogue. Default: cstardb-demo."
        ),
    ] = Path("cstardb-demo"),
    force: Force = False,
) -> None:
    """Generate a small QCD+QED ensemble, weigh, measure and analyse it, and write a report.

    Example: cstardb demo
    """
    with ProgressBar() as progress:

        def on_step(text: str) -> ProgressBar:
            progress.close()
            print(text, flush=True)
            return progress

        analyses = cstardb.demo(folder, on_step, force=force)
    file = folder / "cstardb.sqlite"
    with cstardb.Catalogue(file) as catalogue:
        simulated, target, aside = analyses.values()
        print()
        print_ensemble(catalogue.ensemble(simulated.ensemble))
        for analysis in (simulated, target):
            print()
            print_analysis(analysis)
        print("\nWhere this comes from:")
        print_tree(catalogue.provenance(analysis=target.id), limit=2)
        print("\nThe aside with negative signs, which is quenched and no physics result:")
        print_ensemble(catalogue.ensemble(aside.ensemble))
        print()
        print_analysis(aside)
    query = "SELECT * FROM v_signs WHERE sign < 0"
    print(f'\nLook further with: cstardb --db {shlex.quote(str(file))} sql "{query}"')
    print(f"The report is {folder / 'report' / 'index.html'}")
