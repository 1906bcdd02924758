"""Processes on this machine: what they may know, whether they live, and how to stop them."""

import os
import re
import time
from collections.abc import Sequence
from contextlib import suppress

import psutil

from cstardb.storage.database import URL_VARIABLE
from cstardb_compute.schema.environment import ONE_THREAD

_SECRET = re.compile(rf"\b({URL_VARIABLE}|PG\w*PASSWORD)\s*=|postgres(ql)?(\+\w+)?://")
_GRACE_SECONDS = 10


def may_hold_password(text: str) -> bool:
    return bool(_SECRET.search(text))


def worker_environment() -> dict[str, str]:
    """Ranks share the cores, and have no business with the database, under whatever name its URL is kept."""
    return ONE_THREAD | {k: v for k, v in os.environ.items() if not may_hold_password(f"{k}={v}")}


def identify(pid: int) -> str:
    """Names one process for good: process ids alone are reused."""
    return f"{pid}@{psutil.Process(pid).create_time():.0f}"


def is_alive(identity: str) -> bool:
    pid, started = identity.split("@")
    try:
        process = psutil.Process(int(pid))
        return bool(abs(process.create_time() - float(started)) < 5 and _runs(process))
    except (psutil.NoSuchProcess, psutil.AccessDenied):
        return False


def with_arguments(*arguments: str) -> list[psutil.Process]:
    """Finds what a command started even if it was killed before it could note the process id."""
    found = []
    for pid in psutil.pids():
        with suppress(psutil.Error):
            if set(arguments) <= set((process := psutil.Process(pid)).cmdline()):
                found.append(process)
    return found


def stop(targets: Sequence[psutil.Process]) -> None:
    """Ask them to end, then insist."""
    for end in (psutil.Process.terminate, psutil.Process.kill):
        for process in targets:
            with suppress(psutil.NoSuchProcess):
                end(process)
        deadline = time.monotonic() + _GRACE_SECONDS
        while (targets := list(filter(_runs, targets))) and time.monotonic() < deadline:
            time.sleep(0.05)


def _runs(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
