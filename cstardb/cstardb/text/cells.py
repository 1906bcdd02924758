"""Keeps text in a CSV file from being read as a formula or a comment, by the apostrophe that spreadsheets use."""

import re

# Text that has apostrophes of its own before such a start gets one more, so that all text can be restored.
_NEEDS_APOSTROPHE = re.compile(r"'*(?:[-=+@\t\r#%!]|//)")


def protected(text: str) -> str:
    return f"'{text}" if _NEEDS_APOSTROPHE.match(text) else text


def restored(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _NEEDS_APOSTROPHE.match(cell) else cell
