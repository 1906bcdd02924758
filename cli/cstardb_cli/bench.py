"""cstardb bench …"""

from typing import Annotated

from typer import Option

import cstardb
from cstardb_cli.launching import SOLVER_OPTION, Solver, Split
from cstardb_cli.options import Db, Json, Name, command_group
from cstardb_cli.output import print_json, print_table

app = command_group("Measure speed.")


@app.command()
def dirac(
    size: Annotated[
        str, Option(metavar="T,L1,L2,L3", help="The physical lattice; C* doubles L1.")
    ] = "16,8,16,16",
    rhs: Annotated[int, Option(metavar="N", help="Right-hand sides that share each load of the links.")] = 1,
    instructions: Annotated[
        bool, Option("--instructions", help="Also count the vector FMA instructions in the compiled kernel.")
    ] = False,
    json: Json = False,
) -> None:
    """Time the even-odd Dirac operator on one core, for each doubled site and right-hand side.

    Example: cstardb bench dirac --size 8,4,8,8 --instructions
    """
    try:
        extents = [int(extent) for extent in size.split(",")]
    except ValueError:
        raise cstardb.CstardbError(
            f"the size must be four numbers such as 16,8,16,16, not {size!r}"
        ) from None
    result = cstardb.bench_dirac(extents, rhs, instructions)
    if json:
        print_json(result)
        return
    headings = ("precision", "µs per site", f"lanes on {result.cpu}", "vector FMAs")[: 3 + instructions]
    rows = (
        ("double", f"{result.double_us:.4f}", result.double_lanes, result.double_vector_fma),
        ("single", f"{result.single_us:.4f}", result.single_lanes, result.single_vector_fma),
    )
    print_table(headings, (row[: len(headings)] for row in rows))


@app.command()
def solve(
    name: Name,
    config: Annotated[int, Option(metavar="N", help="The number of a configuration.")],
    flavour: Annotated[str, Option(metavar="F", help="The flavour whose Dirac operator is solved.")],
    replica: Annotated[str | None, Option(metavar="NAME", help="Needed if several have that number.")] = None,
    solver: Annotated[Solver, SOLVER_OPTION] = Solver.MULTIGRID,
    split: Split = None,
    db: Db = None,
    json: Json = False,
) -> None:
    """Time the multigrid set-up and one solution of D·x = η to 1e-10, on this machine. Nothing is stored.

    Example: cstardb bench solve heavy --config 1 --flavour u --replica demo-a
    """
    with cstardb.Catalogue(db) as catalogue:
        result = catalogue.bench_solve(
            name, config, flavour, replica=replica, solver=solver.value, split=split
        )
    if json:
        print_json(result)
        return
    row = (f"{result.setup_s:.3f}", f"{result.solve_s:.3f}", result.iterations, f"{result.residual:.1e}")
    print_table(("set-up in s", "solve in s", "iterations", "residual"), [row])
