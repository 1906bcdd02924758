"""Puts a report's files into its folder. A hidden list of checksums tells them from files that were edited since."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from cstardb.errors import CstardbError
from cstardb.storage.output_files import EarlierOutput, Output

PAGE = "index.html"

_PARTS = ("tables", "figures")
_CHECKSUMS = ".cstardb-report"
_HEADING = "The SHA-256 of each file that `cstardb report` wrote here, and may replace:\n"


class ReportFolder:
    def __init__(self, folder: Path, output: Output) -> None:
        """What can be refused before the analyses are made is refused here."""
        self._folder, self._output = folder, output
        self._earlier = EarlierOutput(self._is_earlier, "no file of an earlier report, or was edited since")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._own = self._unedited()
        except OSError as error:
            raise CstardbError(f"cannot write the report to {folder}: {error.strerror}") from None
        output.check(folder / PAGE, self._earlier)

    def write(self, files: Mapping[str, bytes]) -> None:
        # The list goes first and keeps the old files, so that a report that is interrupted can be repeated.
        checksums = {*self._own.values(), *(hashlib.sha256(data).hexdigest() for data in files.values())}
        listed = _HEADING + "".join(f"{checksum}\n" for checksum in sorted(checksums))
        everything = {_CHECKSUMS: listed.encode(), **files}
        self._output.write({self._folder / name: data for name, data in everything.items()}, self._earlier)

    def _is_earlier(self, path: Path) -> bool:
        return _start(path).startswith(_HEADING.encode()) if path.name == _CHECKSUMS else path in self._own

    def _unedited(self) -> dict[Path, str]:
        """With their checksums."""
        listed = _start(self._folder / _CHECKSUMS).decode(errors="replace").split()
        paths = [self._folder / PAGE, *(path for part in _PARTS for path in (self._folder / part).glob("*"))]
        found = {path: _checksum(path) for path in paths if listed and path.is_file()}
        return {path: checksum for path, checksum in found.items() if checksum in listed}


def _start(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(1 << 20)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
