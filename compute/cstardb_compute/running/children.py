"""Runs programs so that none outlives its time or its job, with whatever it has started."""

import os
import signal
import subprocess
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

# A launcher needs this to take its ranks on other nodes with it.
_GRACE_SECONDS = 5


class Children:
    def __init__(self) -> None:
        self.is_stopping = threading.Event()
        self._wakers: set[threading.Event] = set()

    def stop(self) -> None:
        self.is_stopping.set()
        for waker in list(self._wakers):
            waker.set()

    def run(
        self,
        command: Sequence[str],
        folder: Path,
        environment: Mapping[str, str],
        log: BinaryIO,
        seconds: float | None,
    ) -> int | None:
        """The exit status, which is negative for a signal. None if it had to be stopped."""
        child = subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        # Popen's own wait with a limit polls, which would add up to 50 ms to each run.
        self._wakers.add(waker := threading.Event())
        waiter = threading.Thread(target=_wait, args=(child, waker))
        waiter.start()
        if not self.is_stopping.is_set():
            waker.wait(seconds)
        self._wakers.discard(waker)
        status = child.returncode
        for number in (signal.SIGTERM, signal.SIGKILL):
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, number)
            waiter.join(_GRACE_SECONDS)
        return status


def _wait(child: subprocess.Popen[bytes], waker: threading.Event) -> None:
    child.wait()
    waker.set()
