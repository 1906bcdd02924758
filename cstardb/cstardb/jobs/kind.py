"""What a kind of job must offer. Each module of `cstardb.kinds` fills in one `Kind`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec
from sqlalchemy.orm import Session

from cstardb.errors import CstardbError
from cstardb.jobs.overlap import Keep, Subject
from cstardb.jobs.tasks import Delivery, Work
from cstardb.storage.models import Job


class Share(NamedTuple):
    """Some of the work of a task. Its time is proportional to the product of the numbers."""

    part: str
    """As in `Task.seconds_by_part`."""
    amount: float
    sources: int | None = None
    steps: int | None = None


@dataclass(frozen=True)
class Kind:
    name: str
    """As in the catalogue and in job files. `cstardb_compute.kinds` computes under the same name."""

    work: Callable[[Mapping[str, Any]], Work]
    """Checks the options, and says how to plan the tasks. A retry hands it the stored `Work.parameters`."""

    narrow: Callable[[Any, Subject, Keep], object | None]
    """Names each piece of a task's request to `Keep`, and gives the request without the refused ones.

    The request arrives as plain data. None means that no piece is left.
    """

    store: Callable[[Delivery], None]
    """Checks one result against its request and adds its rows, or raises `RejectedResult`."""

    outputs: Callable[[Any], Iterable[str]] | None = None
    """The files that a task with this request writes, apart from its result. They may be outside its folder."""

    review: Callable[[Session, Job], list[str]] | None = None
    """Warns of what a job's results show. It is asked after the first one, so that the user can still stop the job,
    and again at the end.
    """

    shares: Callable[[Any], Iterable[Share]] | None = None
    """The work that a request asks for. Without this, only tasks with the same request tell what it costs."""

    def narrowed(self, request: Any, subject: Subject, keep: Keep) -> Any:
        """`narrow`, with plain data as its outcome."""
        return msgspec.to_builtins(self.narrow(request, subject, keep))


class Kinds(dict[str, Kind]):
    """By name. The launcher is handed these, so that it depends on none of them."""

    def __init__(self, *kinds: Kind) -> None:
        super().__init__((kind.name, kind) for kind in kinds)

    def __missing__(self, name: str) -> Kind:
        raise CstardbError(f"this version of cstardb knows no job of kind {name!r}")
