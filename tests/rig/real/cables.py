"""Hosts in network namespaces of their own, each on a cable to the server's that can drop every packet.

It needs root. Mounts stay visible to the test, since only the network is split.
"""

import os
import subprocess

import pytest

SERVER_IP = "10.88.0.1"


def _ip(*words):
    subprocess.run(["ip", *words], check=True)


class Cables:
    def __init__(self, tag):
        if os.geteuid() and not os.environ.get("CI"):
            pytest.skip("network namespaces need root")
        self._prefix, self._addresses = f"roamfs{os.getpid()}-{tag}-", {}
        self.add("server")

    def add(self, host):
        here, server, device = self._prefix + host, self._prefix + "server", f"to-{host}"
        address = self._addresses[host] = f"10.88.0.{len(self._addresses) + 1}"
        _ip("netns", "add", here)
        _ip("-n", here, "link", "set", "lo", "up")
        if host == "server":
            _ip("-n", here, "address", "add", address, "dev", "lo")
            subprocess.run([*self.inside(host), "sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward"], check=True)
            return
        _ip("-n", here, "link", "add", device, "type", "veth", "peer", "name", device, "netns", server)
        for namespace, own, peer in ((here, address, SERVER_IP), (server, SERVER_IP, address)):
            _ip("-n", namespace, "address", "add", own, "peer", peer, "dev", device)
            _ip("-n", namespace, "link", "set", device, "up")
        _ip("-n", here, "route", "add", "10.88.0.0/24", "via", SERVER_IP)  # and none to anywhere else

    def address_of(self, host):
        self.inside(host)
        return self._addresses[host]

    def inside(self, host):
        if host not in self._addresses:
            self.add(host)
        return ["nsenter", f"--net=/run/netns/{self._prefix}{host}"]

    def cut(self, host):
        """Frames go to a hardware address that nobody has, so neither end is told."""
        self._neighbours(host, "replace", "lladdr", "02:00:00:00:00:01", "nud", "permanent")

    def mend(self, host):
        self._neighbours(host, "del")

    def close(self):
        for host in self._addresses:
            _ip("netns", "del", self._prefix + host)

    def _neighbours(self, host, action, *more):
        for end, peer in ((host, SERVER_IP), ("server", self._addresses[host])):
            _ip("-n", self._prefix + end, "neighbour", action, peer, *more, "dev", f"to-{host}")
