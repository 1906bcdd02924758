"""A Slurm of a head node and two compute nodes. Each has a network namespace and a name of its own."""

import json
import os
import re
import shutil
import signal
import subprocess
from contextlib import ExitStack, contextmanager, suppress

from support import slurm
from support.processes import wait_until

ADDRESSES = {"head": "10.77.0.1", "node1": "10.77.0.2", "node2": "10.77.0.3"}
NODES = ("node1", "node2")


def obstacle():
    return slurm.obstacle() or (None if shutil.which("ip") else "ip is not installed (Debian: iproute2)")


def _namespace(host):
    return f"cstardb-{os.getpid()}-{host}"


def _ip(host, line):
    subprocess.run(["ip", "-n", _namespace(host), *line.split()], check=True)


def _end_processes(host):
    """All of them descend from a daemon that this module has started."""
    listed = subprocess.run(["ip", "netns", "pids", _namespace(host)], capture_output=True, text=True)
    for pid in listed.stdout.split():
        with suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)


class TwoNodes(slurm.Cluster):
    def on(self, host, *command):
        hosts = self.folder / "hosts"
        if not hosts.exists():
            hosts.write_text(
                "127.0.0.1 localhost\n" + "".join(f"{ip} {name}\n" for name, ip in ADDRESSES.items())
            )
        setting = f'hostname {host} && mount --bind {hosts} /etc/hosts && exec "$@"'
        # `ip netns exec` would hide the cgroups that slurmd looks for.
        entry = ["nsenter", f"--net=/run/netns/{_namespace(host)}", "unshare", "--uts", "--mount"]
        return [*entry, "sh", "-c", setting, "-", *command]

    def ask(self, *command):
        return super().ask(*self.on("head", *command))

    def restart(self):
        self.start(*self.on("head", "slurmctld", "-D"), name="slurmctld")
        wait_until(lambda: "UP" in self.ask("scontrol", "ping"))
        for node in NODES:
            self.boot(node)
        wait_until(lambda: self.ask("sinfo", "--noheader", "--format=%t").split() == ["idle"])

    def boot(self, node):
        _ip(node, "link set eth0 up")
        self.start(*self.on(node, "slurmd", "-D", "-b", "-N", node), name=node)

    def packets_received(self, node):
        shown = subprocess.check_output(
            ["ip", "-n", _namespace(node), "-json", "-stats", "link", "show", "eth0"]
        )
        return json.loads(shown)[0]["stats64"]["rx"]["packets"]

    def lose(self, node):
        """As when its power fails: nobody is told."""
        _ip(node, "link set eth0 down")
        _end_processes(node)
        self.stop(node)


@contextmanager
def running_two_nodes(template):
    with ExitStack() as cleanup:
        for host in ADDRESSES:
            subprocess.run(["ip", "netns", "add", _namespace(host)], check=True)
            cleanup.callback(subprocess.run, ["ip", "netns", "delete", _namespace(host)])
            cleanup.callback(_end_processes, host)
            _ip(host, "link set lo up")
        _ip("head", "link add eth0 type bridge")
        for node in NODES:
            _ip("head", f"link add {node} master eth0 up type veth peer name eth0 netns {_namespace(node)}")
        for host, address in ADDRESSES.items():
            _ip(host, f"address add {address}/24 dev eth0")
            _ip(host, "link set eth0 up")
        text = re.sub(r"(?m)^(SlurmctldHost|NodeName|PartitionName|CommunicationParameters)=.*", "", template)
        lines = [
            f"SlurmctldHost=head({ADDRESSES['head']})",
            *(f"NodeName={node} NodeAddr={ADDRESSES[node]} CPUs=1" for node in NODES),
            f"PartitionName=debug Nodes={','.join(NODES)} Default=YES State=UP",
            "SlurmdTimeout=15",
            "ReturnToService=2",
            "KillWait=5",
        ]
        text = re.sub(r"(?m)^(Slurmd(?:SpoolDir|PidFile|LogFile)=.*)", r"\1.%n", text)
        with slurm.running_cluster(text, *lines, kind=TwoNodes) as cluster:
            yield cluster
