"""A job folder that someone carries to a cluster without the database, runs there, and carries back."""

import shlex

from cstardb.jobs.schedulers.base import Attempt, Scheduler, Status

_AWAY = "its folder is to be run elsewhere, and brought to `cstardb job ingest`"


class Carried(Scheduler):
    name = "folder"
    is_carried = True

    def script(self, attempt: Attempt) -> str:
        head = [
            "# Run this wherever the folder is:  [RANKS=N] bash job.sh [--configs-dir DIR]",
            "# Running it again does only what is still missing.",
        ]
        *lines, command = self._worker_command(attempt, "mpiexec", "python3", '"$ranks"')
        return self._shell_script(
            head,
            "set -o pipefail",
            f'folder="$(dirname "$0")" ranks="${{RANKS:-{attempt.ranks}}}"',
            *lines,
            f'{command} "$folder" "$@" 2>&1 | tee -a "$folder"/{shlex.quote(attempt.log_file().name)}',
        )

    def submit(self, attempt: Attempt) -> Status:
        return Status("queued", _AWAY)

    def status(self, attempt: Attempt) -> Status:
        if attempt.unfinished <= attempt.folder.finished_tasks():
            return Status("stopped")
        return Status("elsewhere", _AWAY)

    def cancel(self, attempt: Attempt) -> Status:
        return Status("cancelled")
