"""Each role logs in with its password, through cstardb and past it."""

import shlex
from contextlib import closing, suppress
from urllib.parse import quote

import psycopg
import pytest

from cstardb import Catalogue, CstardbError
from cstardb.storage import models
from cstardb.storage.activities import may_write
from cstardb.storage.permissions import author_link
from support import generated_docs
from support.collaboration import PASSWORD, ROLES, Collaboration, without_rules
from support.ensembles import (
    RATIONAL,
    add_ensemble,
    add_with_files,
    column,
    flavour,
    row_counts,
    rows_of,
    tuples,
    write_fields,
)

TABLES = models.Base.metadata.tables
ACTIVITY = """
    INSERT INTO activity (uuid, kind, user_name, host, created_at, command, code_version, libraries, parameters)
    VALUES ('new', 'psql', {}, '', now(), '', '', '{{}}', '{{}}');"""
MINE = ACTIVITY.format("session_user")
MY_ACTIVITY = "(SELECT id FROM activity WHERE uuid = 'new')"
JOB_ACTIVITY = "(SELECT activity_id FROM job WHERE id = 1)"
RATIONAL_COLUMNS = ", ".join(TABLES["rational"].columns.keys()[1:])
FILLED_IN = {"job", "task", "gauge_field", "configuration"}
WITHOUT_FILE = "(SELECT id FROM gauge_field WHERE sha256 IS NULL)"


@pytest.fixture(scope="module")
def template(postgres, tmp_path_factory):
    """The author, a contributor, has done all the usual work."""
    collaboration = Collaboration(postgres).set_up()
    with pytest.MonkeyPatch.context() as patch, collaboration.open("author") as catalogue:
        patch.chdir(tmp_path_factory.mktemp("roles"))
        patch.setenv("CSTARDB_WORK", "")
        add_with_files(catalogue, 5, flavours=flavour("u", extra=RATIONAL))
        catalogue.set_cut("tiny", 1)
        catalogue.add_target("tiny", "lighter", kappa={"u": 0.1201})
        catalogue.run_reweight("tiny", sources=2)
        catalogue.analyse("tiny", "plaquette_su3")
        with rows_of(catalogue) as rows:
            rows.configurations([1], replica="imported")
    return collaboration


@pytest.fixture
def collaboration(template):
    return template.copy()


def accepted(collaboration, person, statements):
    """Those that the server does not refuse for lack of a right. Each is rolled back."""
    passed = []
    with closing(collaboration.connect(person)) as connection:
        for statement in statements:
            with suppress(psycopg.errors.InsufficientPrivilege):
                connection.execute(statement)
                passed.append(statement)
            connection.rollback()
    return passed


def test_a_contributors_work_is_recorded_under_the_login(template):
    with template.open("reader") as catalogue:
        assert set(column(catalogue, "SELECT user_name FROM activity")) == {template.logins["author"]}
        assert [job.state for job in catalogue.jobs()] == ["succeeded"]
        assert column(
            catalogue, "SELECT COUNT(ln_w) FROM v_weights WHERE ensemble = 'tiny' AND sign = 1"
        ) == [5]


def test_a_colleague_appends_and_retracts(collaboration):
    with collaboration.open("colleague") as catalogue:
        catalogue.add_configurations("tiny", write_fields("more", [6]))
        assert catalogue.retract("tiny", "sign", configs=2, reason="doubtful").results == 1
        catalogue.run_sign("tiny", configs=2, replicas="a")
        query = "SELECT user_name, retracted_by FROM v_provenance WHERE ensemble = 'tiny' AND record = 'sign'"
        author, colleague = collaboration.logins["author"], collaboration.logins["colleague"]
        assert tuples(catalogue, f"{query} AND number = 2 ORDER BY result") == [
            (author, colleague),
            (colleague, None),
        ]


@pytest.mark.parametrize("person", ["reader", "author", "colleague", "stranger"])
def test_only_an_administrator_changes_or_deletes(template, person):
    statements = [f"{verb} {name}" for name in TABLES for verb in ("DELETE FROM", "TRUNCATE", "DROP TABLE")]
    statements += [
        f'UPDATE {name} SET "{c.name}" = "{c.name}"'
        for name, table in TABLES.items()
        for c in table.columns
        if (name not in FILLED_IN and c.name != "rational_id") or c.primary_key or person == "reader"
    ]
    statements += [
        "UPDATE current_factor SET ln_w = 0",
        "DELETE FROM current_sign",
        "UPDATE cstardb_version SET version_num = '9999'",
        "CREATE TABLE extra (x integer)",
        "CREATE OR REPLACE VIEW v_weights AS SELECT 1",
        "ALTER TABLE activity DISABLE ROW LEVEL SECURITY",
        "DROP TRIGGER cstardb_edit_gauge_field ON gauge_field",
        "SET session_replication_role = replica",
        "SELECT setval('result_id_seq', 1)",
        f"SET ROLE {template.database}_administrators",
        f"GRANT {template.database}_contributors TO {template.logins['stranger']}",
    ]
    assert accepted(template, person, statements) == []


def test_an_administrator_may(template):
    statements = [
        "UPDATE factor SET ln_w = 0",
        "UPDATE gauge_field SET size_bytes = 1",
        "UPDATE task SET host = ''",
    ]
    statements += ["DELETE FROM analysis_value", ACTIVITY.format("'another'")]
    assert accepted(template, "keeper", statements) == statements


def test_a_reader_adds_nothing_and_a_stranger_sees_nothing(template):
    assert accepted(template, "reader", [f"INSERT INTO {name} DEFAULT VALUES" for name in TABLES]) == []
    reading = [f"SELECT COUNT(*) FROM {name}" for name in (*TABLES, "v_weights", "v_provenance")]
    assert accepted(template, "reader", reading) == reading
    assert accepted(template, "stranger", reading) == []
    with pytest.raises(CstardbError, match="cstardb db roles"):
        template.open("stranger")


def test_nobody_writes_under_anothers_name(template):
    for_the_author = [
        ACTIVITY.format(f"'{template.logins['author']}'"),
        f"INSERT INTO result (activity_id) VALUES ({JOB_ACTIVITY})",
        f"{MINE} INSERT INTO result (activity_id, task_id) VALUES ({MY_ACTIVITY}, 1)",
        f"INSERT INTO retraction VALUES (1, {JOB_ACTIVITY}, 'wrong')",
        f"INSERT INTO input_file VALUES ({JOB_ACTIVITY}, 'file', repeat('0', 64))",
        f"INSERT INTO thermalisation_cut (replica_id, first_number, activity_id) VALUES (1, 3, {JOB_ACTIVITY})",
        "INSERT INTO task (job_id, number, label, request, state) VALUES (1, 99, '', '{}', 'pending')",
        "UPDATE job SET state = 'failed'",
    ]
    assert accepted(template, "colleague", for_the_author) == []
    assert accepted(template, "author", for_the_author) == for_the_author


def test_even_the_author_cannot_alter_what_is_stored(template):
    statements = [
        "INSERT INTO scan_crossing SELECT MIN(id), 7, 0.1 FROM scan",
        "INSERT INTO measurement SELECT MIN(id), 1, 'x', 0 FROM result",
        "INSERT INTO analysis_configuration SELECT 1, MAX(id) FROM configuration",
        "INSERT INTO ensemble_flavour VALUES (1, 2)",
        f"INSERT INTO result (id, activity_id) VALUES (2000000000, {JOB_ACTIVITY})",
        "UPDATE task SET result_sha256 = NULL",
        "UPDATE task SET request = '{}'",
        "UPDATE job SET ensemble_id = 2",
    ]
    assert accepted(template, "author", statements) == []


def test_what_was_unknown_of_a_configuration_can_be_filled_in(template):
    filling = [
        f"UPDATE gauge_field SET sha256 = repeat('0', 64), size_bytes = 8, plaquette_u1 = 1 WHERE id = {WITHOUT_FILE}",
        f"UPDATE configuration SET field_id = 1 WHERE field_id = {WITHOUT_FILE}",
        "UPDATE configuration SET trajectory = 7",
    ]
    changing = [
        "UPDATE gauge_field SET sha256 = repeat('0', 64) WHERE id = 1",
        "UPDATE gauge_field SET sha256 = NULL WHERE id = 1",
        f"UPDATE gauge_field SET plaquette_su3 = 0.4 WHERE id = {WITHOUT_FILE}",
        "UPDATE gauge_field SET cstar = 1",
        "UPDATE configuration SET field_id = 2 WHERE id = 1",
        f"UPDATE configuration SET field_id = {WITHOUT_FILE} WHERE id = 1",
        "UPDATE configuration SET trajectory = 7; UPDATE configuration SET trajectory = 8",
        "UPDATE configuration SET number = number + 10",
        "CREATE TEMP TABLE gauge_field AS SELECT id, cstar, time_boundary, NULLIF(id, 1) AS sha256 FROM gauge_field;"
        "UPDATE configuration SET field_id = 2 WHERE id = 1",
    ]
    assert accepted(template, "colleague", filling + changing) == filling


def test_a_flavour_can_gain_a_rational_but_not_another(collaboration):
    with collaboration.open("author") as catalogue:
        add_ensemble(catalogue, "plain")
    filling = ["UPDATE flavour SET rational_id = 1 WHERE rational_id IS NULL"]
    changing = [
        "UPDATE flavour SET rational_id = NULL",
        "UPDATE flavour SET simulated_id = 1 WHERE simulated_id IS NULL",
        f"""{filling[0]}; INSERT INTO rational ({RATIONAL_COLUMNS}) SELECT {RATIONAL_COLUMNS} FROM rational;
            UPDATE flavour SET rational_id = (SELECT MAX(id) FROM rational)""",
    ]
    assert accepted(collaboration, "colleague", filling + changing) == filling


def test_every_table_and_view_has_its_grants(template):
    """By the server's own list, so that one which a migration adds cannot be forgotten."""
    with template.connect("keeper") as connection:
        assert without_rules(connection, template.logins) == []


def test_every_row_has_an_author_unless_all_share_it():
    shared = {name for name, table in TABLES.items() if author_link(table) is None}
    assert shared == {
        *("activity", "simulation", "dirac_operator", "rational", "flavour", "weight_term", "gauge_field")
    }


def test_who_may_write_the_rows_of_a_job(template):
    def may(person):
        with template.open(person) as catalogue, catalogue._database.read() as session:
            return may_write(session, session.get_one(models.Job, 1).activity)

    assert [person for person in ROLES if may(person)] == ["author", "keeper"]


def test_a_reader_gets_numbers_and_clear_refusals(collaboration, cli):
    url = collaboration.url("reader")
    with collaboration.open("reader") as catalogue:
        before = row_counts(catalogue)
        stored = catalogue.analyse("tiny", "plaquette_su3", replicas="a")
        assert "not stored" in stored.warnings[-1]
        page = catalogue.report("tiny", "report", replicas="a").read_text()
        assert collaboration.logins["author"] in page
        assert "provenance --analysis" not in page
        for words in (
            ("run", "sign", "lighter", "--replica", "a"),
            ("ensemble", "cut", "tiny", "--first", 2),
            ("retract", "job", 1, "--reason", "none"),
            ("config", "add", "tiny", *write_fields("more", [6])),
        ):
            outcome = cli(*words, "--db", url)
            assert outcome.status == 1
            assert f"cstardb db roles --contributor {collaboration.logins['reader']}" in outcome.err
        assert row_counts(catalogue) == before
        with collaboration.open("colleague") as theirs:
            analysis = theirs.analyse("tiny", "plaquette_su3", replicas="a")
        assert analysis.estimates == stored.estimates
        assert catalogue.analyse("tiny", "plaquette_su3", replicas="a").id == analysis.id


def test_members_come_change_and_go(postgres, cli):
    collaboration = Collaboration(postgres)
    logins, odd = collaboration.logins, postgres.new_login('Q*D "50%": it\'s')

    def roles(person, *words):
        return cli("db", "roles", *words, "--json", "--db", collaboration.url(person))

    def members(outcome):
        return {member["login"].rpartition("_")[0]: member["role"] for member in outcome.json}

    assert "no roles yet" in cli("db", "members", "--db", collaboration.url("keeper")).err
    first = roles("keeper", "--administrator", logins["colleague"], "--contributor", logins["author"])
    assert members(first) == {
        "keeper": "administrator",
        "colleague": "administrator",
        "author": "contributor",
    }
    assert roles("colleague").json == first.json
    assert cli("db", "members", "--json", "--db", collaboration.url("author")).json == first.json
    assert members(roles("colleague", "--reader", logins["author"], "--reader", odd)) == members(first) | {
        "author": "reader",
        odd.rpartition("_")[0]: "reader",
    }
    assert accepted(collaboration, "author", [MINE]) == []
    before = roles("keeper").json
    for person, words, cause in [
        ("author", ("--contributor", logins["author"]), "only an administrator"),
        ("colleague", ("--administrator", logins["author"]), "whoever set up the roles"),
        ("keeper", ("--remove", logins["keeper"]), "your own role"),
        (
            "keeper",
            ("--reader", logins["stranger"], "--contributor", "absent"),
            "createuser --pwprompt absent",
        ),
        ("keeper", ("--reader", odd, "--contributor", odd), "two roles"),
        ("keeper", ("--reader", "postgres"), "superuser"),
        ("keeper", ("--reader", postgres.new_login("aloof", options="NOINHERIT")), "NOINHERIT"),
    ]:
        assert cause in roles(person, *words).err
    assert roles("keeper").json == before
    leaving = [word for login in (logins["author"], logins["colleague"], odd) for word in ("--remove", login)]
    assert members(roles("keeper", *leaving)) == {"keeper": "administrator"}
    assert accepted(collaboration, "author", ["SELECT 1 FROM cstardb_version"]) == []


def test_the_examples_in_the_help(collaboration, cli):
    collaboration.server.execute("CREATE ROLE student LOGIN; CREATE ROLE guest LOGIN")
    commands = dict(generated_docs.commands())
    for name in ("roles", "members"):
        example = shlex.split(generated_docs.example_of(commands["cstardb", "db", name]))
        lines = cli(*example[1:], "--db", collaboration.url("keeper")).out.splitlines()
        assert ["student", "contributor"] in map(str.split, lines)


def test_setting_up_again_takes_back_stray_grants(collaboration):
    author = collaboration.logins["author"]
    stray = f"GRANT ALL ON factor, current_factor TO PUBLIC, {author}; ALTER TABLE factor DISABLE ROW LEVEL SECURITY"
    collaboration.server.execute(stray, collaboration.database)
    statements = ["TRUNCATE factor", "UPDATE factor SET ln_w = 0", "DELETE FROM current_factor"]
    assert accepted(collaboration, "author", statements) == statements
    with collaboration.open("keeper") as catalogue:
        catalogue.set_up_roles()
    assert accepted(collaboration, "author", statements) == []


def test_catalogues_on_one_server_have_roles_of_their_own(template):
    """The other has a name that fills all 63 bytes, and is set up by a superuser."""
    server, name = template.server, "Q*D é" + "x" * 57
    server.execute(f'CREATE DATABASE "{name}"')
    url = f"postgresql://postgres@/?host={server.folder}&dbname={quote(name)}"
    with Catalogue.create(url) as other:
        members = other.set_up_roles(contributors=template.logins["reader"])
        assert [(m.login, m.role) for m in members] == [(template.logins["reader"], "contributor")]

    def url_of(person):
        return url.replace("postgres@", f"{template.logins[person]}@") + f"&password={quote(PASSWORD)}"

    with Catalogue(url_of("reader")) as other:
        assert add_ensemble(other).name == "tiny"
    assert accepted(template, "reader", [MINE]) == []
    with pytest.raises(CstardbError, match="permission denied"):
        Catalogue(url_of("keeper"))


def test_setting_up_needs_a_server_and_the_right_to_create_roles(postgres, local_catalogue):
    with pytest.raises(CstardbError, match="roles need PostgreSQL"):
        local_catalogue.set_up_roles()
    login, name = postgres.new_login("owner"), postgres.new_database()
    postgres.execute(f"ALTER DATABASE {name} OWNER TO {login}")
    with (
        Catalogue.create(postgres.url(name, login)) as catalogue,
        pytest.raises(CstardbError, match="CREATEROLE"),
    ):
        catalogue.set_up_roles()
