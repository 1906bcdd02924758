"""Hands a recorded attempt to its scheduler, and watches it to the end if it runs here."""

import logging
import time
from contextlib import suppress

from cstardb.errors import CstardbError, JobFailedError
from cstardb.jobs import sync
from cstardb.jobs.ingest import ACTIVE_STATES, FILES_AT_ONCE, ingest_tasks
from cstardb.jobs.kind import Kinds
from cstardb.jobs.launch_settings import Launch
from cstardb.jobs.listing import job_info
from cstardb.jobs.review import review
from cstardb.jobs.schedulers import logs
from cstardb.jobs.schedulers.base import Attempt, NotSubmittedError, Scheduler, Status
from cstardb.records.jobs import JobInfo
from cstardb.storage.bulk_rows import batches
from cstardb.storage.database import Database
from cstardb_compute.schema.job import COMPILING

_POLL_SECONDS = 0.1


def start(
    database: Database, kinds: Kinds, scheduler: Scheduler, attempt: Attempt, launch: Launch
) -> JobInfo:
    try:
        sync.record(database, attempt, scheduler.submit(attempt))
        if scheduler.is_watched:
            sync.conclude(database, kinds, attempt, _watch(database, kinds, scheduler, attempt, launch))
    except NotSubmittedError as refusal:
        sync.conclude(database, kinds, attempt, Status("failed", str(refusal)))
    except CstardbError as error:
        if not scheduler.is_watched:
            sync.leave_open(database, attempt)
        raise CstardbError(
            f"{error}; job {attempt.job_id} may still go on, and `cstardb job sync` catches up with it"
        ) from None
    except BaseException:
        if scheduler.is_watched:
            scheduler.cancel(attempt)
            sync.conclude(database, kinds, attempt, Status("cancelled", "interrupted"))
        else:
            sync.leave_open(database, attempt)
        raise
    info = job_info(database, attempt.job_id)
    if scheduler.is_watched:
        launch.tell(*review(database, kinds, attempt.job_id))
    if info.state not in ("succeeded", *ACTIVE_STATES):
        raise JobFailedError(info)
    return info


def _watch(
    database: Database, kinds: Kinds, scheduler: Scheduler, attempt: Attempt, launch: Launch
) -> Status:
    progress, total = launch.progress or (lambda done, total: None), len(attempt.unfinished)
    seen: set[int] = set()
    has_compiled = False
    progress(0, total)
    while True:
        status = scheduler.status(attempt)
        if not has_compiled and (has_compiled := logs.tells_of_compiling(attempt.log_file())):
            logging.getLogger(__name__).warning(COMPILING)
        for numbers in batches(
            sorted((attempt.folder.finished_tasks() & attempt.unfinished) - seen), FILES_AT_ONCE
        ):
            # A database that is away for a moment must not cost the run. The end ingests what is left.
            with suppress(CstardbError):
                ingest_tasks(database, kinds, attempt.job_id, attempt.folder, numbers)
                if not seen:
                    launch.tell(*review(database, kinds, attempt.job_id))
            for number in numbers:
                seen.add(number)
                progress(len(seen), total)
        if status.has_ended:
            return status
        time.sleep(_POLL_SECONDS)
