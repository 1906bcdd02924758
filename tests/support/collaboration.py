"""A PostgreSQL catalogue with roles, set up by a login that is no superuser."""

from functools import cache

import psycopg

from cstardb import Catalogue

PASSWORD = "s3cret @:/&%word"
ROLES = {"reader": "reader", "author": "contributor", "colleague": "contributor", "keeper": "administrator"}


class Collaboration:
    """Its people are those of ROLES, and a stranger who has a login only."""

    def __init__(self, server, create=lambda url: Catalogue.create(url).close()):
        self.server, self.database = server, server.new_database()
        self.logins = {
            person: server.new_login(person, PASSWORD, "CREATEROLE" * (person == "keeper"))
            for person in (*ROLES, "stranger")
        }
        server.execute(f"ALTER DATABASE {self.database} OWNER TO {self.logins['keeper']}")
        create(self.url("keeper"))

    def set_up(self):
        with self.open("keeper") as catalogue:
            contributors = [self.logins["author"], self.logins["colleague"]]
            catalogue.set_up_roles(readers=self.logins["reader"], contributors=contributors)
        return self

    def copy(self):
        """It has the same groups and logins."""
        twin = object.__new__(Collaboration)
        vars(twin).update(vars(self), database=self.server.new_database(self.database))
        return twin

    def url(self, person):
        return self.server.url(self.database, self.logins[person], PASSWORD)

    def open(self, person):
        return Catalogue(self.url(person))

    def connect(self, person):
        """As psql would, with none of cstardb's own checks."""
        return psycopg.connect(self.url(person))


@cache
def _template(server):
    return Collaboration(server).set_up()


def with_roles(server):
    """A new catalogue whose roles are set up. All of these share their logins, which must keep their roles."""
    return _template(server).copy()


def without_rules(connection, logins):
    """The tables and views that the reader cannot read, or where a contributor cannot append, or can unchecked."""
    query = """
        SELECT relname FROM pg_class c
        WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'v', 'm', 'p') AND NOT (
            has_table_privilege(%(reader)s, oid, 'SELECT')
            AND has_table_privilege(%(author)s, oid, 'SELECT')
            AND pg_get_userbyid(relowner) LIKE '%%administrators'
            AND relrowsecurity = has_any_column_privilege(%(author)s, oid, 'INSERT')
            AND relrowsecurity = (relkind = 'r' AND relname <> 'cstardb_version'))"""
    return [name for (name,) in connection.execute(query, logins)]
