"""cstardb bench …"""

from typing import Annotated

from typer import Option

import cstardb
from cstardb_cli.options import Json, command_group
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
