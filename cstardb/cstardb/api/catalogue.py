"""The public face of a catalogue."""

from typing import Self

from cstardb.api.administration import AdministrationMethods
from cstardb.api.base import FilePath
from cstardb.api.edits import EditMethods
from cstardb.api.ensembles import EnsembleMethods
from cstardb.api.exchange import ExchangeMethods
from cstardb.api.generation import GenerationMethods
from cstardb.api.jobs import JobMethods
from cstardb.api.publication import PublicationMethods
from cstardb.api.results import ResultMethods
from cstardb.errors import CstardbError
from cstardb.storage.database import Database


class Catalogue(
    EnsembleMethods,
    EditMethods,
    GenerationMethods,
    JobMethods,
    ResultMethods,
    ExchangeMethods,
    PublicationMethods,
    AdministrationMethods,
):
    """Open an existing catalogue, given by a URL or the path of a SQLite file.

    The default is the one in CSTARDB_URL, or else ./cstardb.sqlite. Every refusal or failure raises
    `CstardbError`. An argument `configs` takes numbers, or text such as "1-8,12". An argument `progress`
    takes a function, which is called with the counts of finished and of all items.
    """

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
        database = Database(url)
        try:
            database.create()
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
