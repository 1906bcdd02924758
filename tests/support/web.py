"""`cstardb serve` in a process of its own, on a free port of the loopback address."""

import http.client
import json
import re
import subprocess
from contextlib import closing, contextmanager
from typing import NamedTuple

from support.ensembles import CSTARDB

HOSTILE = '../<script>alert(1)</script> "Q*D" {{ 7 * 7 }}?#%2F'


class Answer(NamedTuple):
    status: int
    headers: dict
    body: bytes

    @property
    def text(self):
        return self.body.decode()

    @property
    def json(self):
        assert self.status == 200, self.text
        return json.loads(self.body)


class Served(NamedTuple):
    port: int
    announcement: str
    token: str | None

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}/"

    def get(self, path, method="GET", **headers):
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)) as connection:
            connection.request(method, f"/{path}", headers={"Cookie": f"cstardb={self.token}"} | headers)
            response = connection.getresponse()
            return Answer(response.status, dict(response.getheaders()), response.read())


@contextmanager
def serving(url, *options):
    command = [*CSTARDB, "serve", "--port", "0", "--db", str(url), *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            line = process.stderr.readline()
            place = re.search(r"http://127\.0\.0\.1:(\d+)/(?:\?token=(\w+))? ", line)
            assert place, line
            yield Served(int(place[1]), line, place[2])
        finally:
            process.terminate()
            rest = process.stderr.read()
    assert (process.returncode, rest) == (0, ""), rest
