"""Waiting for other processes."""

import os
import signal
import time

import psutil


def wait_until(condition, seconds=120):
    """Asks ever less often, since a question may start a program."""
    started = time.monotonic()
    while not (outcome := condition()):
        waited = time.monotonic() - started
        assert waited < seconds
        time.sleep(min(0.02 + waited / 10, 0.25))
    return outcome


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def in_a_process_that_ends(action):
    """While the process that launches a job lives, it may still be submitting. Gives the exit code."""
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGINT, signal.default_int_handler)  # A run in the background ignores it.
            action()
        finally:
            os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
