"""A site profile: how jobs are submitted and started on one cluster."""

# ruff: noqa: PTH111, PTH113  (Unlike those of pathlib, these functions never raise.)

import os
import re
from dataclasses import dataclass, fields
from pathlib import Path
from string import Template
from typing import Any

from cstardb.storage.database import may_hold_password
from cstardb.text import toml_table
from cstardb.text.value_checks import COUNT, FROM_ZERO, NAME_CHARACTERS, TEXT, Rule

SITE_VARIABLE = "CSTARDB_SITE"

_UNITS = {"M": 2**20, "G": 2**30, "T": 2**40}
_OWN_OPTIONS = (
    "array",
    "chdir",
    "clusters",
    "error",
    "job-name",
    "ntasks",
    "output",
    "test-only",
    "wait",
    "wrap",
)


@dataclass(frozen=True)
class Site:
    """The defaults leave every choice to Slurm."""

    file: Path | None = None
    name: str | None = None
    """Under which the catalogue knows the copies of configurations at this site."""
    partition: str | None = None
    account: str | None = None
    time_limit: str | None = None
    nodes: int | None = None
    ranks_per_node: int | None = None
    node_memory: int | None = None
    options: tuple[str, ...] = ()
    configs_per_job: int = 20
    max_array_size: int = 1000
    max_running: int | None = None
    resubmit: int = 0
    setup: tuple[str, ...] = ()
    launcher: str | None = None
    python: str | None = None
    work_dir: Path | None = None
    configs_dirs: tuple[str, ...] = ()


def _size(raw: Any) -> int | None:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?([MGT])(?:I?B)?", str(raw).strip().upper())
    return int(float(match[1]) * _UNITS[match[2]]) or None if match else None


def _time_limit(raw: Any) -> str | None:
    # Slurm would read 12:00 as twelve minutes, which is never what was meant.
    forms = r"[0-9]{1,6}|([0-9]{1,3}-)?[0-9]{1,4}:[0-5][0-9]:[0-5][0-9]|[0-9]{1,3}-[0-9]{1,2}(:[0-5][0-9])?"
    return str(raw) if isinstance(raw, str | int) and re.fullmatch(forms, str(raw)) else None


def seconds_of(time_limit: str) -> int:
    days, _, clock = time_limit.rpartition("-")
    units = (3600, 60, 1) if days or ":" in clock else (60,)
    return 86400 * int(days or 0) + sum(
        int(n) * unit for n, unit in zip(clock.split(":"), units, strict=False)
    )


def _is_free_option(text: str) -> bool:
    match = re.fullmatch(r"--([a-z][a-z-]+)(=.+)?", text)
    # sbatch accepts abbreviations.
    return bool(match and not any(own.startswith(match[1]) for own in _OWN_OPTIONS))


def _one_or_more(rule: Rule[str], description: str) -> Rule[tuple[str, ...]]:
    several = rule.list_of(description)
    return Rule(
        description, lambda raw: several.convert([raw] if isinstance(raw, str) else raw), rule.longest
    )


TIME_LIMIT = Rule('minutes, or "HH:MM:SS" or "D-HH:MM:SS" in quotes', _time_limit)
SIZE = Rule('a size such as "256G"', _size)
_LINE = TEXT.where("one line of text in quotes", lambda text: text.strip() and text.isprintable())
_WORD = _LINE.where("a name in quotes, without spaces", lambda text: " " not in text)
_RULES: dict[str, Rule[Any]] = {
    "name": _LINE.up_to(NAME_CHARACTERS),
    "partition": _WORD,
    "account": _WORD,
    "time_limit": TIME_LIMIT,
    "resubmit": Rule("the most times that a job may start again, such as 10", FROM_ZERO.convert),
    "node_memory": SIZE,
    "options": _one_or_more(
        _LINE.where("", _is_free_option),
        f'a list such as ["--qos=long"], without --{", --".join(_OWN_OPTIONS)}',
    ),
    "setup": _one_or_more(TEXT.where("", lambda text: "\0" not in text), "a list of shell lines in quotes"),
    "launcher": _LINE,
    "python": _LINE,
    "work_dir": _LINE,
    "configs_dirs": _one_or_more(_LINE, "a list of folders in quotes"),
}


def default_site() -> Site:
    """Of the cluster at hand: the profile in CSTARDB_SITE, then the one called `default`, then none."""
    if given := os.environ.get(SITE_VARIABLE):
        return read_site(given)
    file = _own_profile("default")
    return read_site(file) if os.path.lexists(file) else Site()


def read_site(file_or_name: str | os.PathLike[str]) -> Site:
    path = _find(os.fspath(file_or_name)).absolute()
    keys = [field.name for field in fields(Site) if field.name != "file"]
    table = toml_table.parse(path, toml_table.read_bytes(path), keys)
    values = {key: table.get(key, _RULES.get(key, COUNT)) for key in keys if key in table}
    if secret := [key for key, value in values.items() if may_hold_password(str(value))]:
        raise table.refuse(f"{secret[0]} names the database or its password, which a job never needs")
    if "work_dir" in values:
        try:
            expanded = Template(values["work_dir"]).substitute(os.environ)
        except KeyError as error:
            raise table.refuse(f"work_dir uses ${error.args[0]}, which is not set") from None
        except ValueError:
            raise table.refuse("work_dir has a $ that starts no variable; write it as $$") from None
        values["work_dir"] = path.parent / os.path.expanduser(expanded)
    values.setdefault("name", path.resolve().stem)
    return Site(path, **values)


def _find(given: str) -> Path:
    path = Path(os.path.expanduser(given))
    is_name = os.sep not in given and path.suffix != ".toml"
    # A folder of job files may well be named after its cluster.
    return _own_profile(given) if is_name and not os.path.isfile(path) else path


def _own_profile(name: str) -> Path:
    settings = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    return Path(settings, "cstardb", "sites", f"{name}.toml")
