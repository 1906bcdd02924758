"""Reads the recipe of `run program`, and finds the files that it names."""

# ruff: noqa: PTH100, PTH113  (Unlike those of pathlib, these functions neither raise nor follow links.)

import difflib
import hashlib
import os
import re
import shutil
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, cast, get_args

from cstardb.edits.dependants import dependency
from cstardb.errors import CstardbError
from cstardb.jobs.schedulers.site import SIZE, TIME_LIMIT, seconds_of
from cstardb.physics import DIRAC_NUMBERS
from cstardb.storage.models import Ensemble, Flavour, Job
from cstardb.text import files, toml_table
from cstardb.text.toml_table import Table
from cstardb.text.value_checks import COUNT, NAME, TEXT, Rule
from cstardb_compute.schema.environment import Resources
from cstardb_compute.schema.physics import bare_mass
from cstardb_compute.schema.program import LINKS, LOG, OF_EACH_TASK, Program, ProgramFile, Reads, placeholders

_OF_CORRELATOR = ("symmetry", "flavours", "labels", "part", "x0", "first_time", "wrap")
_ALLOWING = ("replace", "observables", "ignore_attribute")
_KEYS = ("name", "command", "reads", "output", "inputs", "files", *_OF_CORRELATOR, *_ALLOWING)
_RESOURCES = ("ranks", "threads", "memory", "time_limit")

_LAUNCHER = re.compile(r"(mpiexec|mpirun|srun|aprun|jsrun)(\..*)?")
_INTERPRETER = re.compile(
    r"(python|pypy|perl|lua)[\d.]*|(ba|da|z)?sh|julia|Rscript|octave|env|time|nice|timeout"
)
_SCRIPT = re.compile(r".*\.(py|sh|bash|pl|lua|jl|R|m)")

_COMMAND = (
    TEXT.where("", lambda word: "\0" not in word)
    .list_of("")
    .where(
        'a list of words in quotes, such as ["./measure", "{config}", "{out}"]; no shell reads it',
        lambda x: x and x[0],
    )
)
_INSIDE = TEXT.where(
    "the name of a file, without .. or a / in front",
    lambda x: (
        x.isprintable()
        and (path := PurePosixPath(x)).parts
        and path.parts[0] != "/"
        and ".." not in path.parts
    ),
)
_FILE_NAMES = TEXT.where("", lambda x: x and x.isprintable()).list_of("a list of file names in quotes")
_PAIR = TEXT.list_of("").where('two names such as ["u", "d"]', lambda x: len(x) == 2)
_NAMES = Rule(
    "a name or a list of names in quotes",
    lambda raw: TEXT.list_of("").convert([raw] if isinstance(raw, str) else raw),
)
_ANYTHING: Rule[object] = Rule("", lambda raw: raw)
_LABELS: Rule[dict[str, Any]] = Rule(
    'a table such as { smearing = "gauss" }', lambda raw: raw if isinstance(raw, dict) else None
)


@dataclass(frozen=True)
class Recipe:
    path: Path
    text: str
    program: Program
    correlator: dict[str, Any]
    """What it states of one."""
    allowed: dict[str, list[str]]
    """The names that it lets pass, or replace a built-in. They change nothing that the program writes."""
    depends_on: list[str]
    checksums: dict[str, str]
    warnings: list[str]

    @property
    def identity(self) -> dict[str, Any]:
        """All that decides the results. Comments, resources and the place of the recipe do not."""
        program = self.program
        return {
            "command": list(program.command),
            "reads": program.reads,
            "output": program.output,
            "executables": {word: file.sha256 for word, file in program.executables.items()},
            "files": {file.name: file.sha256 for file in program.files},
            "inputs": program.inputs,
            "parameters": program.parameters,
            "correlator": self.correlator,
        }


def read_recipe(path: Path, ensemble: Ensemble) -> Recipe:
    path = Path(os.path.abspath(path))
    if not str(path).isprintable():
        raise CstardbError(f"{path!r}: the path of a recipe must be printable text")
    data = toml_table.read_bytes(path)
    table, checksums = toml_table.parse(path, data, _KEYS + _RESOURCES), {str(path): _sha256(data)}
    name, command = table.get("name", NAME), table.get("command", _COMMAND)
    reads = table.get("reads", TEXT.where("values, correlator or run", lambda x: x in get_args(Reads)))
    inputs = {}
    for given in table.get("inputs", _FILE_NAMES, ()):
        template = toml_table.read_bytes(source := path.parent / given)
        inputs[_name_inside(given)], checksums[str(source)] = (
            files.decode(source, template),
            _sha256(template),
        )
    further = [_file(table, path.parent / x, _name_inside(x)) for x in table.get("files", _FILE_NAMES, ())]
    own = [*inputs, *(file.name for file in further), output := table.get("output", _INSIDE, "out")]
    _require_distinct(table, own)
    known = parameters_of(ensemble)
    used = _placeholders(table, {"command": "\n".join(command), **inputs}, known)
    if reads != "run" and "out" not in used and "output" not in table:
        raise table.refuse(
            "nothing tells the program where to write: use {out}, or name its file with `output`"
        )
    executables = _executables(table, path.parent, command, own)
    checksums |= {file.path: file.sha256 for file in (*executables.values(), *further)}
    parameters = {key: known[key].text for key in sorted(used & known.keys())}
    program = Program(
        name, command, executables, tuple(further), inputs, parameters, cast(Reads, reads), output,
        _resources(table, command),
    )  # fmt: skip
    warnings = [
        f"{path}: the program runs in a folder of its own, where there is no {word}; list it in `files` if it is needed"
        for word in command[1:]
        if word not in (*executables, *own)
        and not word.startswith("/")
        and os.path.isfile(path.parent / word)
    ]
    depends_on = sorted({x for key in parameters for x in known[key].dependencies})
    correlator = _correlator(table, program, ensemble)
    allowed = {key: list(table.get(key, _NAMES)) for key in _ALLOWING if key in table}
    return Recipe(
        path, files.decode(path, data), program, correlator, allowed, depends_on, checksums, warnings
    )


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _name_inside(given: str) -> str:
    return str(PurePosixPath(given)) if _INSIDE.convert(given) else PurePosixPath(given).name


def _require_distinct(table: Table, names: list[str]) -> None:
    names = [*map(_name_inside, names), LOG, LINKS]
    if twice := [name for name in names if names.count(name) > 1]:
        raise table.refuse(f"a task's folder would have two files called {twice[0]}; rename one")


def _placeholders(table: Table, templates: Mapping[str, str], parameters: Collection[str]) -> set[str]:
    known, used = [*OF_EACH_TASK, *parameters], set[str]()
    for place, template in templates.items():
        for name in placeholders(template):
            if name not in known:
                near = difflib.get_close_matches(name, known, n=1)
                hint = f"did you mean {{{near[0]}}}?" if near else f"it has {', '.join(known)}."
                if name.endswith(("cF", "cG", "cG_u1")):
                    hint = (
                        "a boundary coefficient is one only once it is known, and `ensemble amend` states it."
                    )
                raise table.refuse(
                    f"{place} uses {{{name}}}, which is no placeholder of this ensemble; {hint} "
                    f"Write {{{{{name}}}}} to keep the braces"
                )
            used.add(name)
    return used


def _executables(
    table: Table, folder: Path, command: tuple[str, ...], own: list[str]
) -> dict[str, ProgramFile]:
    """An interpreter or a launcher is left to the machine that runs it. What it starts is checked instead."""
    if " " in (first := command[0]) and not os.path.isfile(folder / first):
        raise table.refuse(f"there is no program {first!r}; give each word of the command quotes of its own")
    if placeholders(first):
        raise table.refuse(f"the program {first} must be named without a placeholder")
    found, name = {}, Path(first).name
    is_beside = os.path.isfile(folder / first)
    is_starter = bool(_LAUNCHER.fullmatch(name) or _INTERPRETER.fullmatch(name))
    if not is_starter or (not first.startswith("/") and (is_beside or "/" in first)):
        path = folder / first if is_beside or "/" in first else Path(shutil.which(first) or folder / first)
        if not os.path.isfile(path):
            places = (
                "" if first.startswith("/") else " beside the recipe" + " or on the PATH" * ("/" not in first)
            )
            raise table.refuse(f"there is no program {first}{places}")
        if not os.access(path, os.X_OK):
            raise table.refuse(f"the program {path} may not be executed; run `chmod +x` on it")
        found[first] = path
    for word in command[1:]:
        if word in own or placeholders(word) or not word.isprintable():
            continue
        if os.path.isfile(path := folder / word):
            if _SCRIPT.fullmatch(word) or os.access(path, os.X_OK):
                found[word] = path
        elif (
            is_starter
            and not found
            and (word.startswith("./") or (_SCRIPT.fullmatch(word) and " " not in word))
        ):
            raise table.refuse(
                f"there is no program {word}" + " beside the recipe" * (not word.startswith("/"))
            )
        elif (
            _LAUNCHER.fullmatch(name)
            and not found
            and not _INTERPRETER.fullmatch(word)
            and (x := shutil.which(word))
        ):
            found[word] = Path(x)
    return {word: _file(table, path, _name_inside(word)) for word, path in found.items()}


def _file(table: Table, path: Path, name: str) -> ProgramFile:
    try:
        with path.open("rb") as stream:
            return ProgramFile(str(path.absolute()), hashlib.file_digest(stream, "sha256").hexdigest(), name)
    except OSError as error:
        raise table.refuse(f"{path} cannot be read: {error.strerror}") from None


def _resources(table: Table, command: tuple[str, ...]) -> Resources:
    ranks, limit = table.get("ranks", COUNT, None), table.get("time_limit", TIME_LIMIT, None)
    needs_launcher = ranks is not None and not _LAUNCHER.fullmatch(Path(command[0]).name)
    threads, memory = table.get("threads", COUNT, 1), table.get("memory", SIZE, None)
    return Resources(ranks, threads, memory, seconds_of(limit or "0") or None, needs_launcher)


def _correlator(table: Table, program: Program, ensemble: Ensemble) -> dict[str, Any]:
    if program.reads != "correlator":
        if stated := [key for key in _OF_CORRELATOR if key in table]:
            raise table.refuse(f'{stated[0]} is only for reads = "correlator"')
        return {}
    # These load numpy.
    from cstardb.imports.correlators.series import PARTS
    from cstardb.imports.correlators.statement import Statement, Times, check_name

    symmetry, labels = table.get("symmetry", TEXT, None), table.get("labels", _LABELS, {})
    flavours = table.get("flavours", _PAIR, ())
    part = table.get("part", TEXT.where("real or imag", lambda x: x in PARTS), None)
    further = {key: table.get(key, _ANYTHING, None) for key in ("x0", "first_time", "wrap")}
    try:
        check_name(program.name)
        times = Times.of(
            further["x0"], further["first_time"], further["wrap"], ensemble.simulation.lattice.size[0]
        )
        statement = Statement.of(ensemble, symmetry, flavours, labels, times)
    except CstardbError as error:
        raise table.refuse(str(error)) from None
    return {
        **{key: value for key, value in further.items() if value is not None},
        "symmetry": symmetry,
        "flavours": list(statement.flavours),
        "labels": statement.labels,
        "part": part,
    }


class Parameter(NamedTuple):
    text: str
    dependencies: tuple[str, ...]
    """The attributes whose amendment changes it."""


def may_differ(dependency: str) -> bool:
    """Between an ensemble and its targets."""
    return dependency.startswith(("kappa ", "rational "))


def allowed_by(job: Job) -> dict[str, list[str]]:
    return dict(job.activity.parameters.get("allowed", {}))


def has_parameters(ensemble: Ensemble, identity: Mapping[str, Any]) -> bool:
    now = {name: parameter.text for name, parameter in parameters_of(ensemble).items()}
    return bool(identity["parameters"].items() <= now.items())


def parameters_of(ensemble: Ensemble) -> dict[str, Parameter]:
    simulation, found = ensemble.simulation, {}
    columns = {name: f"size_{mu}" for mu, name in enumerate(("nt", "l1", "l2", "l3"))}
    columns |= {"cstar": "cstar", "beta": "su3_beta", "c0": "su3_c0"}
    columns |= {"alpha": "u1_alpha", "invqel": "u1_invqel", "c0_u1": "u1_c0"}
    for name, column in columns.items():
        if (value := getattr(simulation, column)) is not None:
            found[name] = Parameter(str(value), (dependency(column),))
    number = ("open", "SF", "open-SF", "periodic").index(simulation.time_boundary)
    found["boundary_type"] = Parameter(str(number), (dependency("time_boundary"),))
    # An input file that names them then serves for periodic time too, where they have no effect.
    unused = (1.0,) if simulation.time_boundary == "periodic" else ()
    for name, group in (("cG", "su3"), ("cG_u1", "u1")):
        stated = simulation.further.boundaries[group].cG
        if getattr(simulation.groups, group) and (cG := unused if stated is None else (stated,)):
            found[name] = Parameter(str(cG[0]), (dependency(f"{group} cG"),))
    for flavour in ensemble.flavours:
        for name, attribute, values in _of_flavour(flavour, unused):
            own = Parameter(" ".join(map(str, values)), (dependency(attribute, flavour),))
            found[f"{flavour.name}.{name}"] = own
    if kappas := [found[f"{flavour.name}.kappa"] for flavour in ensemble.flavours]:
        found["kappa"] = Parameter(" ".join(x.text for x in kappas), tuple(x.dependencies[0] for x in kappas))
    return found


def _of_flavour(flavour: Flavour, unused: tuple[float, ...]) -> Iterator[tuple[str, str, tuple[float, ...]]]:
    dirac = flavour.operator.parameters
    yield "kappa", "kappa", (flavour.kappa,)
    yield "mass", "kappa", (bare_mass(flavour.kappa),)
    yield "multiplicity", "multiplicity", (flavour.multiplicity,)
    yield from ((name, "operator", (getattr(dirac, name),)) for name in DIRAC_NUMBERS)
    yield "theta", "operator", dirac.theta
    if cF := unused if flavour.operator.cf is None else (flavour.operator.cf,):
        yield "cF", "operator", cF
    if rational := flavour.rational:
        yield "degree", "rational", (rational.degree,)
        yield "range", "rational", (rational.range_min, rational.range_max)
