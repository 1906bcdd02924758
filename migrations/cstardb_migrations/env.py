"""Alembic runs this on the connection that `cstardb_migrations.configuration` hands over."""

from alembic import context

from cstardb_migrations import VERSION_TABLE

context.configure(connection=context.config.attributes["connection"], version_table=VERSION_TABLE)
with context.begin_transaction():
    context.run_migrations()
