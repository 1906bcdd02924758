"""Reads correlators from the datasets of an HDF5 file. Nothing outside that file is ever opened."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import h5py
import numpy as np

from cstardb.ensembles.selection import MAX_NUMBER, natural_order, parse_numbers
from cstardb.errors import CstardbError
from cstardb.imports import limits
from cstardb.imports.correlators.channels import may_name_the_channel
from cstardb.imports.correlators.file_names import FileName, Template, origin_of
from cstardb.imports.correlators.series import Origin, Reading, Series, complex_fields, joint_label, series_of
from cstardb.imports.table.grid import CONFIG
from cstardb.text.notation import some

_NUMBERS = (*CONFIG, *(f"{name}s" for name in CONFIG), "config_numbers")
_LONGEST_ATTRIBUTE = 100
_MANY = (
    "If the file holds several, give their numbers with --numbers, or put {config} into --dataset; "
    "the position of a row is not taken for its number"
)


def read_hdf5(name: FileName, reading: Reading) -> list[Series]:
    """The file may be far larger than the datasets that are wanted, so it is not read into memory."""
    try:
        with name.path.open("rb") as stream:
            reading.journal.checksums[str(name.path)] = hashlib.file_digest(stream, "sha256").hexdigest()
            with h5py.File(stream, "r") as file:
                return list(_File(file, name, reading).read())
    # h5py turns the library's errors into these.
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise CstardbError(f"{name.path}: it is damaged, or cannot be read as HDF5 ({error})") from None


class _File:
    def __init__(self, file: Any, name: FileName, reading: Reading) -> None:
        self._file, self._name, self._reading = file, name, reading
        self._known_attributes: dict[str, dict[str, str]] = {}

    def read(self) -> Iterator[Series]:
        if self._reading.options.dataset is None:
            candidates = self._candidates()
            if len(candidates) != 1:
                raise self._refuse_choice("choose a dataset with --dataset", candidates)
            found = [(self._file[candidates[0]], dict[str, str]())]
        else:
            template = Template("--dataset", self._reading.options.dataset)
            if not (found := list(self._matching(self._file, template, 0, {}))):
                raise self._refuse_choice(f"there is no dataset {template.text}", self._candidates())
        for dataset, words in found:
            yield from self._read_dataset(dataset, origin_of(words, self._place(dataset)))

    def _place(self, dataset: Any) -> str:
        return f"{self._name.path}, dataset {dataset.name}"

    def _refuse_choice(self, cause: str, candidates: Sequence[str]) -> CstardbError:
        shown = some(candidates) or "no array of real or complex numbers"
        advice = ". A path may hold {config}, {source}, {x0} and {replica}" if len(candidates) > 1 else ""
        return CstardbError(f"{self._name.path}: {cause}; it has {shown}{advice}")

    def _candidates(self) -> list[str]:
        names = []

        def note(name: str, item: Any) -> None:
            is_list = name.rpartition("/")[2].lower() in (*_NUMBERS, self._reading.options.numbers)
            if (
                isinstance(item, h5py.Dataset)
                and item.shape
                and not is_list
                and (item.dtype.kind in "fc" or complex_fields(item.dtype))
            ):
                names.append(name)

        self._file.visititems(note)  # It follows no links.
        return sorted(names, key=natural_order)

    def _matching(self, item: Any, template: Template, depth: int, words: dict[str, str]) -> Iterator[Any]:
        if depth == len(template.parts):
            if isinstance(item, h5py.Dataset):
                yield item, words
        elif isinstance(item, h5py.Group):
            part = template.parts[depth]
            if set(part) & set("{*"):
                keys = sorted(item, key=natural_order)
            else:
                keys = [part] if item.id.links.exists(part.encode()) else []
            for key in keys:
                if (fitted := template.fit(depth, key, words)) is not None:
                    yield from self._matching(self._child(item, key), template, depth + 1, fitted)

    def _child(self, group: Any, key: str) -> Any:
        link = group.get(key, getlink=True)
        if not isinstance(link, h5py.HardLink):
            kind = (
                "another file, which is not opened"
                if hasattr(link, "filename")
                else f"{link.path}; give that path"
            )
            raise CstardbError(f"{self._name.path}: {group.name.rstrip('/')}/{key} is a link to {kind}")
        return group[key]

    def _load(self, dataset: Any) -> Any:
        place = self._place(dataset)
        if dataset.is_virtual or dataset.external:
            raise CstardbError(f"{place}: it is virtual, or kept in another file, which is not opened")
        if not dataset.size:
            raise CstardbError(f"{place}: it is empty")
        if math.prod(dataset.chunks or ()) > limits.CORRELATOR_VALUES:
            raise CstardbError(
                f"{place}: its chunks have over {limits.CORRELATOR_VALUES:,} values, which is the limit"
            )
        self._reading.make_room(max(dataset.size, dataset.nbytes // 16), place)
        # HDF5 would give zeros for what a program that was stopped has not written.
        if not _is_written(dataset):
            raise CstardbError(f"{place}: some of its values were never written")
        return np.asarray(dataset[()])

    def _read_dataset(self, dataset: Any, own: Origin) -> list[Series]:
        place, named = self._place(dataset), self._name.origin
        if dataset.dtype.kind not in "iufc" and not complex_fields(dataset.dtype):
            raise CstardbError(f"{place}: it holds no real or complex numbers")
        values = self._reading.real_values(self._load(dataset), place)
        numbers = self._numbers(dataset, values.ndim) if own.number is None else own.number
        # A time in the file's name sets its sources apart from those of other files.
        source = own.source if own.source and named.x0 is None else joint_label(named.source, own.source)
        origin = Origin(own.replica or named.replica, None, source, named.x0 if own.x0 is None else own.x0)
        found, attributes = series_of(values, numbers, origin, place), self._attributes(dataset)
        for series in found:
            series.attributes = attributes
        return found

    def _attributes(self, item: Any) -> dict[str, str]:
        """With those of the groups above it. Of two with one name, the nearer one counts."""
        if (path := item.name) not in self._known_attributes:
            own = {}
            for name in filter(may_name_the_channel, map(str, item.attrs)):
                with suppress(OSError, TypeError, KeyError):  # h5py cannot read every type.
                    own[name] = _as_text(item.attrs[name])
            above = {} if path == "/" else self._attributes(item.parent)
            found = {key: text for key, text in above.items() if key.rpartition("@")[2] not in own}
            self._known_attributes[path] = found | {f"{path}@{name}": text for name, text in own.items()}
        return self._known_attributes[path]

    def _numbers(self, dataset: Any, dimensions: int) -> list[int] | int:
        """Those of its rows, or the one of the whole dataset: from --numbers, the file, or the file's name."""
        option, marked = str(self._reading.options.numbers or ""), self._name.origin.number
        if option.strip()[:1].isdigit():
            return list(
                islice(chain(*parse_numbers(option)), limits.CORRELATOR_VALUES // self._reading.extent)
            )
        listed = self._listed(dataset, [option] if option else _NUMBERS)
        if listed is None and option:
            raise CstardbError(f"{self._name.path}: it has no dataset or attribute {option}")
        if listed is not None:
            if isinstance(listed, int) and marked not in (None, listed):
                raise CstardbError(
                    f"{self._name.path}: it says configuration {listed}, but its name says {marked}"
                )
            return listed
        if dimensions > 1 and marked is None:
            raise CstardbError(
                f"{self._place(dataset)}: nothing says which configurations its {len(dataset)} rows are. Give their "
                "numbers with --numbers, or a --pattern with {config} if they are the sources of one configuration"
            )
        return self._name.number(_MANY)

    def _listed(self, dataset: Any, names: Sequence[str]) -> list[int] | int | None:
        """Looks from the dataset upwards."""
        item, wanted = dataset, [name.lower() for name in names]
        while True:
            if key := next((key for key in item.attrs if key.lower() in wanted), None):
                return self._as_numbers(item.attrs[key], f"{self._name.path}, attribute {key}")
            for name in names if isinstance(item, h5py.Group) else ():
                for found, _ in self._matching(item, Template("--numbers", name), 0, {}):
                    return self._as_numbers(self._load(found), self._place(found))
            if item.name == "/":
                return None
            item = item.parent

    def _as_numbers(self, raw: Any, place: str) -> list[int] | int:
        numbers = np.atleast_1d(raw)
        if numbers.dtype.kind in "SUO" and all(text.isdigit() for text in numbers.flat):
            numbers = numbers.astype(float)
        if not (
            numbers.dtype.kind in "iuf"
            and numbers.ndim == 1
            and numbers.size
            and ((numbers >= 0) & (numbers <= MAX_NUMBER) & (numbers == numbers.round())).all()
        ):
            raise CstardbError(f"{place}: this is no list of configuration numbers; --numbers gives another")
        return [int(number) for number in numbers] if np.ndim(raw) else int(numbers[0])


def _as_text(attribute: Any) -> str:
    """The same for a number of any type, and for text of any kind."""
    words = (
        x.decode(errors="replace") if isinstance(x, bytes) else f"{x:.7g}" if isinstance(x, float) else str(x)
        for x in np.ravel(attribute)[:_LONGEST_ATTRIBUTE].tolist()
    )
    return ascii(" ".join(words).strip("\0 "))[1:-1][:_LONGEST_ATTRIBUTE]


def _is_written(dataset: Any) -> bool:
    if not dataset.chunks:
        return bool(dataset.id.get_storage_size())
    counts = (math.ceil(size / step) for size, step in zip(dataset.shape, dataset.chunks, strict=True))
    return bool(dataset.id.get_num_chunks() >= math.prod(counts))
