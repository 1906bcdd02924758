"""Finds what the module of a kind of job offers."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

from cstardb import kinds
from cstardb.errors import CstardbError
from cstardb.jobs.tasks import Delivery, Work
from cstardb.models import Job
from cstardb.selection import Selection
from cstardb_compute.errors import ComputeError
from cstardb_compute.schema.kinds import find_kind


def store_function(kind: str) -> Callable[[Delivery], None]:
    store: Callable[[Delivery], None] = _module(kind).store
    return store


def measurement_work(kind: str, parameters: Mapping[str, Any]) -> Work:
    """For a kind that works on configurations. `Work.parameters` gives the same work again.

    Its module defines one class with a method `work`, which takes a `selection` and the other parameters.
    """
    module, others = _module(kind), dict(parameters)
    (options,) = (x for x in vars(module).values() if hasattr(x, "work") and x.__module__ == module.__name__)
    work: Work = options(Selection.of(others.pop("configs"), others.pop("replicas")), **others).work()
    return work


def work_of(job: Job) -> Work:
    """That of a stored job. A kind that is no measurement has its own `work_of`."""
    if hasattr(module := _module(job.kind), "work_of"):
        work: Work = module.work_of(job)
        return work
    return measurement_work(job.kind, job.activity.parameters)


def _module(kind: str) -> ModuleType:
    try:
        return find_kind(kinds, kind)
    except ComputeError as error:
        raise CstardbError(str(error)) from None
