"""Hosts in network namespaces of their own, on one bridge that leads nowhere else."""
import concurrent.futures
import ctypes
import subprocess

from .common import run

CLONE_NEWNET = 0x40000000


class Lan:
    """Host 0 has the bridge; hosts 1 to count hang on it. A namespace lasts as long as the process that holds it."""

    def __init__(self, count):
        self.holders = []
        for host in range(count + 1):
            self.holders.append(subprocess.Popen(["unshare", "--net", "sh", "-c", "echo; exec cat"],
                                                 stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            assert self.holders[-1].stdout.readline()
            if host == 0:
                self.ip(0, "link add lan type bridge mcast_snooping 0")
            else:
                self.ip(0, f"link add port{host} type veth peer name lan netns {self.holders[-1].pid}",
                        f"link set port{host} master lan up")
            self.ip(host, "link set lo up", f"address add {self.address(host)}/24 dev lan", "link set lan up")

    @staticmethod
    def address(host):
        return f"192.0.2.{host + 1}"

    def enter(self, host):
        return ["nsenter", f"--net=/proc/{self.holders[host].pid}/ns/net"]

    def ip(self, host, *commands):
        run(*self.enter(host), "ip", "-batch", "-", input="\n".join(commands))

    def call(self, host, function):
        """Runs the function on a thread in the host's namespace, where the sockets that it makes stay."""
        def inside():
            with open(f"/proc/{self.holders[host].pid}/ns/net") as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET) == 0
            return function()

        with concurrent.futures.ThreadPoolExecutor(1) as executor:
            return executor.submit(inside).result()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for holder in self.holders:
            holder.communicate()
