"""Waiting for other processes."""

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
