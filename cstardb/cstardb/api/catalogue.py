"""The class `Catalogue`, which joins the methods of all topics."""

from cstardb.api.administration import AdministrationMethods
from cstardb.api.edits import EditMethods
from cstardb.api.ensembles import EnsembleMethods
from cstardb.api.exchange import ExchangeMethods
from cstardb.api.jobs import JobMethods
from cstardb.api.results import ResultMethods


class Catalogue(
    EnsembleMethods, EditMethods, JobMethods, ResultMethods, ExchangeMethods, AdministrationMethods
):
    """Open an existing catalogue, given by a URL or the path of a SQLite file.

    The default is the one in CSTARDB_URL, or else ./cstardb.sqlite. Every refusal or failure raises
    `CstardbError`. An argument `configs` takes numbers, or text such as "1-8,12". An argument `progress`
    takes a function, which is called with the counts of finished and of all items. The arguments of a method are
    the options of its command. Where that repeats an option, the method takes a list, or a dictionary for
    NAME=VALUE.
    """
