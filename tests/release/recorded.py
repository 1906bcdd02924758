"""The files that `record.py` has kept of a release, and how to put them to use."""

import gzip
import json
import tarfile
import tomllib
from dataclasses import dataclass
from pathlib import Path

DATA = Path(__file__).parent / "data"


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

    def surface(self):
        """As it was released, apart from the deliberate corrections."""
        surface = json.loads(self.read("surface.json"))
        for subject, members in tomllib.loads(self.read("corrections.toml").decode()).items():
            for member, correction in members.items():
                assert member in surface[subject], f"{subject} was released without {member}"
                assert correction["why"]
                surface[subject][member] = correction["now"]
        return surface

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
