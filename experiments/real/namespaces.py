"""A server and other hosts on one machine, each in a network namespace with no route to the outside.

The tests, the calibration and `roamfs benchmark compare` all use this. It needs root, or a user namespace. Only the
network is split, so every host sees the same files and mounts.

A namespace has no name. An open descriptor keeps it, so the kernel removes it when its owner and its processes end.
"""

import ctypes
import fcntl
import json
import multiprocessing
import os
import struct
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import TypeVar

from roamfs.experiments.real import shaper
from roamfs.experiments.real.shaper import LinkShape
from roamfs.storage.errors import Invalid, RoamfsError

SERVER = "server"
SERVER_IP = "10.88.0.1"
TUN_DEVICE = "/dev/net/tun"
_SUBNET = "10.88.0"
_MOST_HOSTS = 254
_NOBODYS_HARDWARE_ADDRESS = "02:00:00:00:00:01"
_COMMAND_TIMEOUT_S = 60
_CLONE_NEWNET = 0x40000000
_TUNSETIFF = 0x400454CA
_IFF_TUN = 0x1
_IFF_NO_PI = 0x1000

_Result = TypeVar("_Result")


@dataclass
class _Host:
    descriptor: int  # of its namespace
    number: int
    shaper: BaseProcess | None = None

    @property
    def address(self) -> str:
        return f"{_SUBNET}.{self.number}"

    @property
    def device(self) -> str:
        """The name of its link's device, at both ends."""
        return f"link{self.number}"

    @property
    def path(self) -> str:
        return f"/proc/{os.getpid()}/fd/{self.descriptor}"


class Namespaces:
    """Each host has one link, to the server. The server forwards packets between the others."""

    def __init__(self) -> None:
        self._hosts: dict[str, _Host] = {}
        self._create(SERVER)
        self._ip(SERVER, f"address add {SERVER_IP} dev lo")
        self.set_sysctl(SERVER, "net.ipv4.ip_forward", "1")

    def __contains__(self, name: str) -> bool:
        return name in self._hosts

    def add(self, name: str, shape: LinkShape | None = None) -> None:
        """With no shape, the link is a veth pair, which is as fast as the kernel."""
        host = self._create(name)
        if shape is None:
            self._ip(name, f"link add {host.device} type veth peer name {host.device} netns {self._hosts[SERVER].path}")
        else:
            self._start_shaper(name, shape)
        for end, own, peer in ((name, host.address, SERVER_IP), (SERVER, SERVER_IP, host.address)):
            self._ip(end, f"address add {own} peer {peer} dev {host.device}")
            self._ip(end, f"link set {host.device} up")
        self._ip(name, f"route add {_SUBNET}.0/24 via {SERVER_IP}")

    def address_of(self, name: str) -> str:
        return self._hosts[name].address

    def inside(self, name: str) -> list[str]:
        """Put these words before a command to run it on that host."""
        return ["nsenter", f"--net={self._hosts[name].path}"]

    def enter(self, name: str) -> None:
        """Moves the calling thread to that host, with the threads and processes that it starts later."""
        _call_libc("setns", self._hosts[name].descriptor, _CLONE_NEWNET)

    def set_sysctl(self, name: str, key: str, value: str) -> None:
        self._call_on(name, lambda: Path("/proc/sys", *key.split(".")).write_text(value))

    def cut(self, name: str) -> None:
        """Drops every packet of a link that has no shape. Neither end is told."""
        self._set_neighbours(name, "replace", f"lladdr {_NOBODYS_HARDWARE_ADDRESS} nud permanent")

    def mend(self, name: str) -> None:
        self._set_neighbours(name, "del")

    def carried_bytes(self, name: str) -> int:
        """All that has crossed the host's link, in both directions and with headers."""
        total = 0
        for end in (name, SERVER):
            (device,) = json.loads(self._ip(end, f"-json -stats link show {self._hosts[name].device}"))
            total += device["stats64"]["rx"]["bytes"]
        return total

    def close(self) -> None:
        """The caller ends the processes that it has started on the hosts."""
        while self._hosts:
            _, host = self._hosts.popitem()
            if host.shaper:
                host.shaper.kill()
                host.shaper.join(_COMMAND_TIMEOUT_S)
            os.close(host.descriptor)

    def _create(self, name: str) -> _Host:
        if name in self._hosts:
            raise Invalid(f"there is a host named {name} already")
        if len(self._hosts) == _MOST_HOSTS:
            raise Invalid(f"there can be at most {_MOST_HOSTS} hosts")
        host = _Host(_in_new_thread(_new_namespace), number=len(self._hosts) + 1)
        self._hosts[name] = host
        self._ip(name, "link set lo up")
        return host

    def _start_shaper(self, name: str, shape: LinkShape) -> None:
        host = self._hosts[name]
        near = self._call_on(name, lambda: _open_tun(host.device))
        far = self._call_on(SERVER, lambda: _open_tun(host.device))
        process = multiprocessing.get_context("fork").Process(
            target=shaper.forward, args=(near, far, shape), daemon=True
        )
        process.start()
        host.shaper = process
        os.close(near)
        os.close(far)

    def _set_neighbours(self, name: str, action: str, details: str = "") -> None:
        host = self._hosts[name]
        if host.shaper:
            raise Invalid("a shaped link cannot be cut")  # a TUN device has no hardware addresses
        for end, peer in ((name, SERVER_IP), (SERVER, host.address)):
            self._ip(end, f"neighbour {action} {peer} {details} dev {host.device}")

    def _call_on(self, name: str, call: Callable[[], _Result]) -> _Result:
        def enter_and_call() -> _Result:
            self.enter(name)
            return call()

        return _in_new_thread(enter_and_call)

    def _ip(self, name: str, arguments: str) -> str:
        command = [*self.inside(name), "ip", *arguments.split()]
        done = subprocess.run(command, capture_output=True, text=True, timeout=_COMMAND_TIMEOUT_S, check=False)
        if done.returncode:
            raise RoamfsError(f"`ip {arguments}` failed on the {name} ({done.stderr.strip()})")
        return done.stdout


def _in_new_thread(call: Callable[[], _Result]) -> _Result:
    """A network namespace belongs to a thread, so the caller's stays as it is."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()


def _new_namespace() -> int:
    _call_libc("unshare", _CLONE_NEWNET)
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


def _open_tun(device: str) -> int:
    descriptor = os.open(TUN_DEVICE, os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", device.encode(), _IFF_TUN | _IFF_NO_PI))
    return descriptor


def _call_libc(function: str, *arguments: int) -> None:
    """Python has `os.setns` and `os.unshare` only from 3.12."""
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        code = ctypes.get_errno()
        raise OSError(code, f"{function}: {os.strerror(code)}")
