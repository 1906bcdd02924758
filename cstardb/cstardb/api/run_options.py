"""The keyword arguments that the methods which launch jobs have in common."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, Literal, ParamSpec, TypedDict, TypeVar, get_args, get_type_hints

from cstardb.api.base import FilePath, Names, Progress
from cstardb.ensembles.selection import Numbers

_P = ParamSpec("_P")
_R = TypeVar("_R")

Backend = Literal["local", "slurm", "folder"]
Solver = Literal["auto", "cg", "multigrid"]
Notify = Callable[[str], None]


class AttemptOptions(TypedDict, total=False):
    """What a retry may change."""

    ranks: int | None
    split: str | Sequence[int] | None
    site: FilePath | None
    work_dir: FilePath | None
    dry_run: bool
    ignore_memory: bool
    progress: Progress | None
    notify: Notify | None


class LaunchOptions(AttemptOptions, total=False):
    """Those of every job: the arguments of `Launch`."""

    on: Backend
    seed: int


class MeasurementOptions(LaunchOptions, total=False):
    configs: Numbers | None
    replicas: Names | None
    again: bool


class SolverOptions(MeasurementOptions, total=False):
    max_iterations: int
    solver: Solver


_DEFAULTS_OTHER_THAN_NONE = {
    "dry_run": False,
    "ignore_memory": False,
    "on": "local",
    "seed": 0,
    "again": False,
    "max_iterations": 1_000_000,
    "solver": "auto",
}


def spelled_out(method: Callable[_P, _R]) -> Callable[_P, _R]:
    """For `**options: Unpack[…]`. The signature lists them, the defaults are filled in, and others are refused."""
    written = inspect.signature(method)
    *own, options = written.parameters.values()
    shared = [
        inspect.Parameter(
            name, options.KEYWORD_ONLY, default=_DEFAULTS_OTHER_THAN_NONE.get(name), annotation=kind
        )
        for name, kind in get_type_hints(get_args(get_type_hints(method)[options.name])[0]).items()
    ]
    signature = written.replace(parameters=[*own, *shared])

    @wraps(method)
    def checked(*arguments: Any, **keywords: Any) -> _R:
        bound = signature.bind(*arguments, **keywords)
        bound.apply_defaults()
        return method(*bound.args, **bound.kwargs)

    vars(checked)["__signature__"] = signature
    return checked
