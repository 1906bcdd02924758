"""A private one-node Slurm on loopback, from the reference configuration."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from support.processes import wait_until

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")


def obstacle():
    """Why Slurm cannot be started here, if so."""
    if missing := [program for program in PROGRAMS if not shutil.which(program)]:
        return f"{missing[0]} is not installed (Debian: slurmctld slurmd slurm-client munge)"
    return "the test cluster needs root" if os.geteuid() else None


class Cluster:
    def __init__(self, folder):
        self.folder, self.conf, self._daemons = folder, folder / "slurm.conf", {}
        # Without SLURM_CONF, Slurm's programs look for a controller through DNS.
        self.environment = os.environ | {"SLURM_CONF": str(self.conf)}

    def ask(self, *command):
        return subprocess.run(command, env=self.environment, capture_output=True, text=True).stdout

    def jobs(self, states="all"):
        """The state of each job or array element that the controller remembers."""
        listed = self.ask("squeue", "--noheader", "--array", f"--states={states}", "--format=%i %T")
        return dict(line.split() for line in listed.splitlines())

    def clear(self):
        self.ask("scancel", "--partition=debug")
        wait_until(lambda: not self.jobs("pending,running,completing"))

    def start(self, program, *arguments, name=None):
        with (self.folder / f"{name or program}.out").open("ab") as log:
            self._daemons[name or program] = subprocess.Popen(
                [program, *arguments], env=self.environment, cwd=self.folder, stdout=log, stderr=log
            )

    def stop(self, *programs):
        for daemon in [self._daemons.pop(program) for program in programs if program in self._daemons]:
            daemon.terminate()
            daemon.wait()

    def stop_all(self):
        self.stop(*reversed(self._daemons))

    def restart(self):
        """The controller forgets all jobs, and numbers them from 1 again."""
        self.stop("slurmd", "slurmctld")
        for state in ("state", "spool"):
            shutil.rmtree(self.folder / state, ignore_errors=True)
        self.start("slurmctld", "-D")
        # A node that comes before its controller waits for seconds until it tries again.
        wait_until(lambda: "UP" in self.ask("scontrol", "ping"))
        self.start("slurmd", "-D", "-N", "localhost")
        wait_until(lambda: self.ask("sinfo", "--noheader", "--format=%t").strip() in ("idle", "mix", "alloc"))


def _free_ports(count):
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


@contextmanager
def running_cluster(template, *further, kind=None):
    """`template` is the text of a slurm.conf, and `further` are more lines of it."""
    with tempfile.TemporaryDirectory(prefix="cstardb-slurm-") as name, ExitStack() as cleanup:
        cluster = (kind or Cluster)(folder := Path(name))
        cleanup.callback(cluster.stop_all)
        folder.chmod(0o755)
        ports = _free_ports(2)  # Several test processes may each have a cluster.
        text = re.sub(r"(?m)^(Slurm\w+Port)=\d+", lambda key: f"{key[1]}={ports.pop()}", template)
        # A requeued job waits until its credentials have expired.
        text = re.sub(r"(?m)^AuthInfo=.*", r"\g<0>,cred_expire=5", text)
        promptly = "SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1"
        cluster.conf.write_text("\n".join([text.replace("@DIR@", name), promptly, *further, ""]))
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(os.urandom(128))
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("pid", "log", "seed")]
        cluster.start("munged", "-F", "-f", f"--key-file={folder}/key", f"--socket={folder}/munge", *files)
        wait_until((folder / "munge").exists)
        cluster.restart()
        cleanup.callback(cluster.clear)
        yield cluster
