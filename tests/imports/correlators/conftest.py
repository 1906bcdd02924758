import pytest

from cstardb import CstardbError
from support.correlators import add_registered, stored


@pytest.fixture
def tiny(prepared):
    return prepared(add_registered)


@pytest.fixture
def imported(tiny):
    def run(files, **options):
        tiny.import_correlators("tiny", files, "X", **options)
        return stored(tiny)

    return run


@pytest.fixture
def refusal(tiny):
    """The message of an import that must leave nothing behind."""

    def run(files, name="X", **options):
        before = tiny.sql(query := "SELECT (SELECT COUNT(*) FROM activity), (SELECT COUNT(*) FROM result)")
        with pytest.raises(CstardbError) as refused:
            tiny.import_correlators("tiny", files, name, **options)
        assert tiny.sql(query) == before
        return str(refused.value)

    return run
