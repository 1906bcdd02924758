"""A PostgreSQL catalogue with roles, set up by a login that is no superuser."""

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
