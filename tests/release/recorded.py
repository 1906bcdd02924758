"""The files that `record.py` has kept of a release, and how to put them to use."""

import gzip
import json
import shlex
import tarfile
import tomllib
from dataclasses import dataclass
from pathlib import Path

DATA = Path(__file__).parent / "data"
CHANGELOG = Path(__file__).parents[2] / "CHANGELOG.md"


@dataclass(frozen=True)
class Release:
    folder: Path

    def __str__(self):
        return self.folder.name

    @property
    def archive(self):
        return self.folder / "archive.cstardb"

    def read(self, name):
        content = (self.folder / name).read_bytes()
        return gzip.decompress(content) if name.endswith(".gz") else content

    def write(self, name, content):
        (self.folder / name).write_bytes(gzip.compress(content, mtime=0) if name.endswith(".gz") else content)

    def printed(self, part):
        """What the release itself printed."""
        return json.loads(self.read("printed.json.gz"))[part]

    def corrections(self):
        """The deliberate breaks of its surface."""
        for subject, members in tomllib.loads(self.read("corrections.toml").decode()).items():
            for member, correction in members.items():
                named = correction["changelog"]
                assert named.strip(), f"{subject} {member} must quote the changelog"
                assert named in CHANGELOG.read_text(), f"the changelog does not say {named}"
                yield subject, member, correction

    def surface(self):
        """As it was released, apart from the corrections."""
        surface = json.loads(self.read("surface.json"))
        for subject, member, correction in self.corrections():
            surface[subject][member] = correction["now"]
        return surface

    def words(self, command):
        """Of a recorded command, with the options that have replaced others."""
        words = shlex.split(command)
        for subject, member, correction in self.corrections():
            if f"cstardb {command} ".startswith(f"{subject} "):
                words = [correction.get("use", word) if word == member else word for word in words]
        return words

    def unpack_files(self, folder="."):
        """The gauge fields, the half-finished jobs, and the inputs of some commands."""
        with tarfile.open(self.folder / "files.tar.xz") as files:
            for member in files:
                file = Path(folder, member.name)
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(files.extractfile(member).read())
                file.chmod(member.mode)

    def restore_sqlite(self, file="cstardb.sqlite"):
        Path(file).write_bytes(self.read("catalogue.sqlite.gz"))
        return str(file)

    def restore_postgresql(self, server):
        database = server.new_database()
        server.execute(self.read("postgresql.sql.gz").decode(), database)
        return server.url(database)


RELEASES = [Release(file.parent) for file in sorted(DATA.glob("*/surface.json"))]
