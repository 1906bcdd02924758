"""A URL means what it means to libpq. So do the three spellings of SQLAlchemy that the manual shows.

These tests only parse: none of the hosts is asked.
"""

from urllib.parse import quote, unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import create_engine, make_url

from cstardb import CstardbError
from cstardb.storage.urls import resolve, without_passwords

WITH_A_CERTIFICATE = (
    "postgresql://db.example:5432/lat?sslmode=verify-full&sslrootcert=/home/me@uni.example/root.crt"
)


@pytest.mark.parametrize(
    "url",
    [
        WITH_A_CERTIFICATE,
        "postgresql://me@db.example:5432/lat?sslcert=/home/me@uni.example/a.crt&sslkey=/home/me@uni.example/a.key",
        "postgresql://me:pw@db.example/lat?user=me@uni.example",
        "postgresql://db.example:5432/lat?password=a@b/c:d",
        "postgresql://db.example:/lat",
        "postgresql://db.example:5432/lat@2",
        "postgres://me:p+w@a.example:1,b.example,[::1]:3/Q*D+RW?target_session_attrs=read-write",
        "postgresql://a.example,b.example/lat",
        "postgresql://[2001:db8::1]/lat?ssl=true",
        "postgresql://[fe80::1%25eth0]:5433",
        "postgresql://%2Frun%2Fmy%20socket/%CE%B2",
        "postgresql:///lat?host=/run/a+b&dbname=Q+RW&password=a+b&application_name=%2B#x",
        "postgresql:///lat?host=::1&port=1&port=2",
        "postgresql://:pw@:5433/a/b?",
        "postgresql://h/lat?options=-c%20TimeZone%3DEtc/GMT+1",
    ],
)
def test_a_url_means_what_it_means_to_libpq(url):
    assert resolve(url).options == conninfo_to_dict(url)


def _escaped(safe):
    return st.text("ab1+@:/?&=%#, β", min_size=1, max_size=5).map(lambda text: quote(text, safe=safe))


@given(
    st.one_of(
        st.just(""), st.builds("{}@".format, _escaped("+")), st.builds("{}:{}@".format, *[_escaped("+")] * 2)
    ),
    st.lists(st.sampled_from(["a", "b.example:5432", "[::1]", "[::1]:1", "%2Frun", ":7"]), max_size=3),
    _escaped("+/:,"),
    st.dictionaries(st.sampled_from(["sslrootcert", "user", "password", "dbname"]), _escaped("+@/:?,#")),
)
def test_any_such_url(login, hosts, dbname, options):
    url = f"postgresql://{login}{','.join(hosts)}/{dbname}?{'&'.join(map('='.join, options.items()))}"
    assert resolve(url).options == conninfo_to_dict(url)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://",
        "postgresql:///lattice",
        "postgres://me@server/lattice",
        "postgresql+psycopg://me%40site:p%3A%2F+w@server:6543/Q%2AD%20x?sslmode=require",
        "postgresql://me:p?a=b@server/lattice",
        "postgresql://me:1?a=b@server/lattice",
        "postgresql://me:,[w@[::1]:6543/lattice",
        "postgresql://me@/lattice?host=/run/a:b&port=6543&options=-c%20search_path%3Dx",
        "postgresql+psycopg://server/lattice?options=-c+search_path%3Dx+-c+jit%3Doff",
        "postgresql:///lattice?host=a:1&host=b&host=c:3",
        "postgresql:///lattice?host=a,b&port=1,2",
        "postgresql:///lattice?host=a:1",
        "postgresql://?service=lattice",
    ],
)
def test_the_spellings_of_sqlalchemy(url):
    parsed = make_url(url).set(drivername="postgresql+psycopg")
    _, expected = create_engine(parsed).dialect.create_connect_args(parsed)
    assert resolve(url).options == {key: str(value) for key, value in expected.items() if key != "context"}


def test_an_at_sign_in_the_query_never_names_the_host():
    """Here libpq itself would take the host for a user, and uni.example for the host."""
    options = resolve("postgresql://db.example:5432?sslmode=require&user=me@uni.example").options
    assert options == {"host": "db.example", "port": "5432", "sslmode": "require", "user": "me@uni.example"}


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("postgresql://h/lat?sslmod=require", 'invalid connection option "sslmod"'),
        ("postgresql://h/lat?autocommit=1", 'invalid connection option "autocommit"'),
        ("postgresql://h/lat?user=me&sslmode:require", "without a value"),
        ("postgresql://h:1/lat?sslrootcrt=/home/me@uni.example/root.crt", "malformed"),
        ("postgresql://me:1,a/b@h", "%2F"),
        ("postgresql://me:p/w@server/lattice", "%2F"),
        ("postgresql://me@site@server/lattice", "%40"),
        ("postgresql://me:50% off@server/lattice", "%25"),
        ("postgresql+psycopg2://server/lattice", r"postgresql://, not postgresql\+psycopg2://"),
        ("sqlite+pysqlite:///a.db", "begins with sqlite:///"),
        ("sqlite:///a.db?timeout=1", "malformed"),
        ("postgresql://[::1/lat", "malformed"),
        ("postgresql://h:port/lat", "malformed"),
        ("postgresql://h/a%00b", "malformed"),
        ("postgresql://h/%E9", "malformed"),
        ("postgresql://h/\udce9", "malformed"),
    ],
)
def test_a_bad_url_is_refused(url, cause):
    with pytest.raises(CstardbError, match=cause):
        resolve(url)


def test_the_name_leads_to_the_same_catalogue():
    address = resolve("postgresql://me%40site@a:1,b:2/x?dbname=Q*D%201+RW&host=/run/a%20b")
    assert resolve(address.name).options == address.options


@pytest.mark.parametrize(
    ("word", "stored"),
    [
        (f"--db={WITH_A_CERTIFICATE}", f"--db={WITH_A_CERTIFICATE}"),
        ("postgresql://me:a%2Fb@h:1/x?sslcert=/me@site", "postgresql://me:***@h:1/x?sslcert=/me@site"),
        ("postgresql://h:1/x?pass%77ord=a@b&port=2", "postgresql://h:1/x?password=***&port=2"),
        ("postgresql://h/x?sslpassword=a", "postgresql://h/x?sslpassword=***"),
        ("postgresql://h/x?oauth_client_secret=a", "postgresql://h/x?oauth_client_secret=***"),
        ("postgresql://me:12/a@h", "postgresql://me:***@h"),
    ],
)
def test_provenance_keeps_all_but_the_secrets(word, stored):
    assert without_passwords(word) == stored


@pytest.mark.parametrize("url", ["sqlite:///a%20b.db", "sqlite:////a/me@x:y.db"])
def test_the_file_of_a_url(url, tmp_path):
    assert resolve(url).file == tmp_path / unquote(make_url(url).database)
