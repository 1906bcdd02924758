"""The command line, which sends itself SIGKILL at the N-th change or commit after it has begun to ingest.

Usage: python doomed.py N WORDS...
"""

import os
import signal
import sys
import traceback

from sqlalchemy import Engine, event

from cstardb_cli.main import main

steps_left, has_begun = int(sys.argv.pop(1)), False


@event.listens_for(Engine, "commit")
def step(*_):
    global steps_left, has_begun
    has_begun |= any(frame.f_code.co_name == "ingest_tasks" for frame, _ in traceback.walk_stack(None))
    if has_begun:
        steps_left -= 1
        if steps_left == 0:
            os.kill(os.getpid(), signal.SIGKILL)


@event.listens_for(Engine, "after_cursor_execute")
def step_if_changing(connection, cursor, statement, *_):
    if statement.startswith(("INSERT", "UPDATE")):
        step()


main()
