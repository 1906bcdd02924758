"""A private server, run by the PostgreSQL that is installed. It listens on a socket only, as does its pooler."""

import os
import pwd
import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager
from functools import cached_property
from itertools import count
from pathlib import Path
from urllib.parse import quote

import psycopg
from psycopg import sql

from support.scratch import memory_folder


class Server:
    def __init__(self, folder, programs):
        self.folder, self.programs, self._numbers = folder, programs, count()

    def url(self, database, user="postgres", password=None):
        secret = "" if password is None else f":{quote(password, safe='')}"
        return f"postgresql://{quote(user, safe=':')}{secret}@/{quote(database, safe='')}?host={self.folder}"

    def execute(self, statement, database="postgres"):
        with psycopg.connect(self.url(database), autocommit=True) as connection:
            connection.execute(statement)

    def new_login(self, name, password=None, options=""):
        """Gives its name, which no other test has. The server asks for the password if there is one."""
        login = f"{name}_{next(self._numbers)}"
        statement = sql.SQL(f"CREATE ROLE {{}} LOGIN {options}").format(sql.Identifier(login))
        if password:
            statement += sql.SQL(" PASSWORD {} IN ROLE with_password").format(password)
        self.execute(statement)
        return login

    @cached_property
    def _version(self):
        return int((self.folder / "data" / "PG_VERSION").read_text())

    def new_database(self, template="template0", options=""):
        name = f"test_{next(self._numbers)}"
        # Since version 15 the default is to copy page by page, which takes twice as long.
        strategy = "STRATEGY FILE_COPY" * (self._version >= 15)
        self.execute(f"CREATE DATABASE {name} TEMPLATE {template} {strategy} {options}")
        return name


def find_programs():
    """The folder with the server's programs, or None. Debian keeps it off the PATH."""
    folders = []
    if initdb := shutil.which("initdb"):
        folders.append(Path(initdb).resolve().parent)
    if shutil.which("pg_config"):
        answer = subprocess.run(["pg_config", "--bindir"], capture_output=True, text=True)
        folders += map(Path, answer.stdout.splitlines())
    folders += sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
    return next((folder for folder in folders if (folder / "initdb").is_file()), None)


def _hand_over(folder):
    """PostgreSQL and PgBouncer refuse root. Gives the arguments that start a process as the folder's owner."""
    if os.geteuid() != 0:
        return {}
    nobody = pwd.getpwnam("nobody")
    os.chown(folder, nobody.pw_uid, nobody.pw_gid)
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


@contextmanager
def running_server(programs, is_durable=False):
    """Only a benchmark needs one that waits for the disk."""
    # Not pytest's folder: a socket's path must be short.
    with tempfile.TemporaryDirectory(
        prefix="cstardb-pg-", dir=None if is_durable else memory_folder()
    ) as name:
        folder = Path(name)
        user = _hand_over(folder)

        def run(program, *arguments):
            command = [programs / program, "-D", folder / "data", *arguments]
            subprocess.run(command, check=True, cwd=folder, stdout=subprocess.DEVNULL, **user)

        run("initdb", "--auth=trust", "--username=postgres", "--encoding=UTF8", "--locale=C", "--no-sync")
        (folder / "data" / "pg_hba.conf").write_text(
            "local all +with_password scram-sha-256\nlocal all all trust\n"
        )
        options = f"-h '' -k {folder}" + ("" if is_durable else " -c fsync=off -c autovacuum=off")
        run("pg_ctl", "--wait", "--log", folder / "log", "-o", options, "start")
        try:
            server = Server(folder, programs)
            server.execute("CREATE ROLE with_password")
            yield server
        finally:
            run("pg_ctl", "--wait", "--mode=immediate", "stop")


def find_pooler():
    return shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")


@contextmanager
def running_pooler(program, server, sessions):
    """PgBouncer in transaction mode, with so many sessions for each database. Its `url` leads through it."""
    with tempfile.TemporaryDirectory(prefix="cstardb-pool-") as name:
        folder = Path(name)
        (folder / "users").write_text('"postgres" ""\n')
        (folder / "pool.ini").write_text(
            f"[databases]\n* = host={server.folder} port=5432\n"
            f"[pgbouncer]\nlisten_addr =\nlisten_port = 5432\nunix_socket_dir = {folder}\n"
            f"auth_type = trust\nauth_file = {folder}/users\nlogfile = {folder}/log\n"
            f"pool_mode = transaction\ndefault_pool_size = {sessions}\n"
        )
        with subprocess.Popen([program, "--quiet", "pool.ini"], cwd=folder, **_hand_over(folder)) as process:
            try:
                while not (folder / ".s.PGSQL.5432").exists():
                    assert process.poll() is None, (folder / "log").read_text()
                    time.sleep(0.02)
                yield Server(folder, server.programs)
            finally:
                process.kill()
