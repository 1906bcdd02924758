"""Each test opens a new catalogue, whose engine would compile all its SQL statements anew."""

from sqlalchemy import Engine, event
from sqlalchemy.engine.default import DefaultDialect
from sqlalchemy.util import LRUCache


def share_compiled_statements():
    # The dialect is a part of each key, and every engine has its own. All of one class have the same settings.
    DefaultDialect.__eq__ = lambda one, other: type(one) is type(other)
    DefaultDialect.__hash__ = lambda dialect: hash(type(dialect))
    shared = LRUCache(5000)
    event.listen(
        Engine, "engine_connect", lambda connection: connection.execution_options(compiled_cache=shared)
    )
