"""The public functions that need no open catalogue."""

import operator
from collections.abc import Sequence
from typing import Annotated

from cstardb.errors import CstardbError
from cstardb.options.common import FilePath, Names, listed
from cstardb.options.declaration import Usage
from cstardb.records.jobs import DiracBenchmark
from cstardb.text.value_checks import FROM_ZERO

_PORT = FROM_ZERO.where("a whole number from 0 to 65535", lambda port: port < 2**16)


def serve(
    url: FilePath | None = None,
    *,
    port: Annotated[int, Usage("P"), "The port. With 0, a free one is chosen."] = 8000,
    host: Annotated[str, Usage("H"), "The address to listen on."] = "127.0.0.1",
    allowed_hosts: Annotated[
        Names, Usage("--allow-host NAME..."), "A further name by which people reach it."
    ] = (),
    token: Annotated[
        bool,
        Usage("--no-token", operator.not_),
        "Without the token, all who reach the port get in. That is for a proxy that has its own login.",
    ] = True,
) -> None:
    """Serve read-only web pages of the catalogue, until Ctrl-C.

    Open the URL that it prints on standard error. Its random token keeps the other users of the machine out.
    Requests must name the server as localhost, by its address or by an allowed name.
    """
    from cstardb.web import server

    server.serve(
        url, port=_PORT.check("the port", port), host=host, allowed_hosts=listed(allowed_hosts), token=token
    )


def _read_size(text: str) -> list[int]:
    try:
        return [int(extent) for extent in text.split(",")]
    except ValueError:
        raise CstardbError(f"the size must be four numbers such as 16,8,16,16, not {text!r}") from None


def bench_dirac(
    size: Annotated[
        Sequence[int], Usage("--size T,L1,L2,L3", _read_size), "The physical lattice; C* doubles L1."
    ] = (16, 8, 16, 16),
    rhs: Annotated[int, Usage("--rhs N"), "Right-hand sides that share each load of the links."] = 1,
    instructions: Annotated[
        bool, Usage("--instructions"), "Also count the vector FMA instructions in the compiled kernel."
    ] = False,
) -> DiracBenchmark:
    """Time the even-odd Dirac operator on one core.

    The field is random, with C* in three directions. The times are for each doubled site and right-hand side.
    """
    from cstardb.kinds import bench

    return bench.bench_dirac(size, rhs, instructions)
