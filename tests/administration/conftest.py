import shutil

import pytest

from cstardb import Catalogue
from support.catalogues import fill_the_other_tables, write_old_catalogue


@pytest.fixture(scope="session")
def old_file(tmp_path_factory):
    file = tmp_path_factory.mktemp("old") / "old.sqlite"
    write_old_catalogue(file)
    return file


@pytest.fixture(scope="session")
def full_file(old_file):
    """A catalogue with rows in every table."""
    file = shutil.copy(old_file, old_file.with_name("full.sqlite"))
    Catalogue.upgrade(file)
    with Catalogue(file) as catalogue:
        fill_the_other_tables(catalogue)
    return file


@pytest.fixture(scope="session")
def full_archive(full_file):
    with Catalogue(full_file) as catalogue:
        return catalogue.export_archive(full_file.with_name("full.cstardb")).path
