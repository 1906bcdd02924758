"""Folders stay small enough to take in at a glance. import-linter holds their order."""

import ast
from pathlib import Path

import pytest

import cstardb
import cstardb_compute

LIBRARY = Path(cstardb.__file__).parent
FOLDERS = {
    str(folder.relative_to(root.parent)): folder
    for root in (LIBRARY, Path(cstardb_compute.__file__).parent)
    for folder in sorted({module.parent for module in root.rglob("*.py")})
}


@pytest.mark.parametrize("folder", FOLDERS.values(), ids=FOLDERS)
def test_a_folder_has_few_modules_and_says_what_it_is_for(folder):
    assert len(list(folder.glob("*.py"))) <= (3 if folder == LIBRARY else 18)
    assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))
