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

    def start(self, program, *arguments):
        with (self.folder / f"{program}.out").open("ab") as log:
            self._daemons[program] = subprocess.Popen(
                [program, *arguments], env=self.environment, cwd=self.folder, stdout=log, stderr=log
            )

    def stop(self, program):
        daemon = self._daemons.pop(program)
        daemon.terminate()
        daemon.wait()

    def wait_for_the_node(self):
        wait_until(lambda: self.ask("sinfo", "--noheader", "--format=%t").strip() in ("idle", "mix", "alloc"))


def _free_ports(count):
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


@contextmanager
def running_cluster(template, *settings):
    with tempfile.TemporaryDirectory(prefix="cstardb-slurm-") as name, ExitStack() as cleanup:
        cluster = Cluster(folder := Path(name))
        folder.chmod(0o755)
        ports = _free_ports(2)  # Several test processes may each have a cluster.
        text = re.sub(r"(?m)^(Slurm\w+Port)=\d+", lambda key: f"{key[1]}={ports.pop()}", template.read_text())
        promptly = "SchedulerParameters=batch_sched_delay=0,sched_min_interval=0"
        cluster.conf.write_text("\n".join([text.replace("@DIR@", name), promptly, *settings, ""]))
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(os.urandom(128))
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("pid", "log", "seed")]
        cluster.start("munged", "-F", "-f", f"--key-file={folder}/key", f"--socket={folder}/munge", *files)
        cleanup.callback(cluster.stop, "munged")
        wait_until((folder / "munge").exists)
        for program, *arguments in (("slurmctld", "-D"), ("slurmd", "-D", "-N", "localhost")):
            cluster.start(program, *arguments)
            cleanup.callback(cluster.stop, program)
        cluster.wait_for_the_node()
        cleanup.callback(cluster.clear)
        yield cluster
