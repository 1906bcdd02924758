"""Opening a catalogue, and what all its methods share."""

from typing import TYPE_CHECKING, Self

from cstardb.errors import CstardbError
from cstardb.options.common import FilePath
from cstardb.storage.database import Database

if TYPE_CHECKING:
    from sqlalchemy.orm import Session

    from cstardb.storage.models import Ensemble
    from cstardb.storage.output_files import Output


class OpenCatalogue:
    """Opening a catalogue."""

    def __init__(self, url: FilePath | None = None) -> None:
        self._database = Database(url)
        try:
            self._database.check()
        except CstardbError:
            self.close()
            raise

    @classmethod
    def create(cls, url: FilePath | None = None) -> Self:
        """Create the catalogue unless it is already there, and open it."""
        from cstardb.jobs.kind import install_status

        database = Database(url)
        try:
            database.create(install_status)
        finally:
            database.close()
        return cls(url)

    @property
    def location(self) -> str:
        """The file or the URL, without any password."""
        return self._database.name

    def close(self) -> None:
        """Release the connections. Leaving a `with` block does this too."""
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _output(self, force: bool) -> "Output":
        from cstardb.storage.output_files import Output

        return Output(self._database, force)


def find_ensemble(session: "Session", name: str) -> "Ensemble":
    from cstardb.ensembles import definition

    return definition.find_ensemble(session, name)
