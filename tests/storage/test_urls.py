"""A URL means what it means to SQLAlchemy, which is too slow to load for reading it."""

import pytest
from sqlalchemy import create_engine, make_url

from cstardb.storage.urls import resolve


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://",
        "postgresql:///lattice",
        "postgres://me@server/lattice",
        "postgresql+psycopg2://me%40site:p%3A%2F+w@server:6543/Q%2AD%20x?sslmode=require",
        "postgresql://me@site:p:/?w@[::1]:6543/lattice",
        "postgresql://me@/lattice?host=/run/a:b&port=6543&options=-c%20search_path%3Dx",
        "postgresql:///lattice?host=a:1&host=b&host=c:3",
        "postgresql:///lattice?host=a,b&port=1,2",
        "postgresql:///lattice?host=a:1",
        "postgresql://?service=lattice&password=a+b",
    ],
)
def test_the_options_of_a_server(url):
    parsed = make_url(url).set(drivername="postgresql+psycopg")
    _, expected = create_engine(parsed).dialect.create_connect_args(parsed)
    assert resolve(url).options == {key: str(value) for key, value in expected.items() if key != "context"}


@pytest.mark.parametrize(
    "url", ["sqlite:///a%20b.db", "sqlite:////a/me@x:y.db", "sqlite+pysqlite:///a.db?x=1"]
)
def test_the_file_of_a_url(url, tmp_path):
    assert resolve(url).file == tmp_path / make_url(url).database
