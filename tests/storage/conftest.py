import os
from contextlib import ExitStack

import pytest

from support.postgres import find_pooler, running_pooler


@pytest.fixture
def start_pooler(postgres):
    if (program := find_pooler()) is None:
        stop = pytest.fail if os.environ.get("CSTARDB_REQUIRE_POSTGRESQL") else pytest.skip
        stop("PgBouncer is not installed; `apt install pgbouncer`")
    with ExitStack() as stack:
        yield lambda sessions: stack.enter_context(running_pooler(program, postgres, sessions))


@pytest.fixture
def database(postgres, postgres_template):
    """The name of a new catalogue on the server."""
    return postgres.new_database(postgres_template)
