"""Reads the cells that name a configuration, and words the refusal of any cell."""

from cstardb.ensembles.configurations import MAX_NUMBER
from cstardb.ensembles.file_names import EXPORT_NAME
from cstardb.imports import limits
from cstardb.imports.table.grid import Cell, as_text
from cstardb.imports.table.numbers import NumberError, NumberReader
from cstardb.text.characters import encoding_fault, odd_character


def read_configuration(cell: Cell, numbers: NumberReader) -> tuple[str | None, int]:
    """A number, or the name of a file, which tells the replica too."""
    named = isinstance(cell, str) and "n" in cell and EXPORT_NAME.fullmatch(cell.rpartition("/")[2][-300:])
    number = int(named["number"]) if named else numbers.read_whole(cell)
    if number is None or not 0 <= number <= MAX_NUMBER:
        raise NumberError(f"is no configuration number; they go from 0 to {MAX_NUMBER}")
    return read_replica(named["replica"], None) if named else None, number


def read_replica(cell: Cell, of_file: str | None) -> str:
    name = as_text(cell)
    if not (name and name.isprintable() and len(name) <= limits.NAME_CHARACTERS):
        raise NumberError(
            f"is no name of a replica; the limit is {limits.NAME_CHARACTERS} printable characters"
        )
    if of_file not in (None, name):
        raise NumberError(f"contradicts the name of the configuration, which belongs to {of_file}")
    return name


def fault_of(cell: Cell, column: str, error: NumberError, advice: str = "") -> str:
    text = as_text(cell)[:60]
    if fault := encoding_fault(text):
        return f"the cell in column {column} is {fault}"
    if "ambiguous" not in str(error) and (odd := odd_character(text.replace("−", "-"))):
        advice = f": it has {odd}"
    return f"{text!r} in column {column} {error}{advice}"
