"""What all exports share: whole files, and weights that other programs can exponentiate."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from cstardb.errors import CstardbError
from cstardb.weights.composition import Weight
from cstardb_compute.formats.atomic import atomic_write

# The square of exp(300) is still finite.
_LARGEST_LOGARITHM = 300


def write(path: Path, data: bytes) -> str:
    if path.exists() and not path.is_file():
        raise CstardbError(f"{path}: it is there and is not a regular file")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as stream:
            stream.write(data)
    except OSError as error:
        raise CstardbError(f"{path}: cannot be written: {error.strerror}") from None
    return str(path)


def as_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    plain = ([int(cell) if isinstance(cell, bool) else cell for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows([header, *plain])
    return text.getvalue().encode()


def common_offset(weights: Iterable[Weight], warnings: list[str]) -> int:
    """What to take from each ln W. A common factor cancels in ⟨O·W⟩/⟨W⟩."""
    largest = max((weight.ln_w for weight in weights if weight.sign), default=0.0)
    if abs(largest) <= _LARGEST_LOGARITHM:
        return 0
    warnings.append(
        f"all weights are divided by exp({round(largest)}), so that they fit floating-point numbers"
    )
    return round(largest)
