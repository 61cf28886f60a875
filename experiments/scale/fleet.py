"""The actor that runs many teams of laptops in one process."""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Coroutine, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from roamfs.actors.client import Client
from roamfs.actors.runtime.actor import Actor, Message
from roamfs.actors.runtime.waiting import map_bounded, run_all
from roamfs.experiments.engine.running import fast_folder
from roamfs.experiments.scale.team import Role, Tally, Team

_TEAMS_AT_ONCE = 8


class Enlisted(NamedTuple):
    number: int
    volume: str
    roles: Sequence[Role]
    invites: Sequence[str]


class Usage(NamedTuple):
    cpu_s: float
    resident_bytes: int


@dataclass
class Join(Message[None]):
    teams: Sequence[Enlisted]
    seed: int


@dataclass
class Work(Message[None]):
    for_s: float


@dataclass
class Settle(Message[Tally]):
    """Wait until the server has everything."""


@dataclass
class Audit(Message[tuple[int, int]]):
    """Answered with how many versions were lost, and how many laptops are out of step."""

    invites: Mapping[str, str]  # for a new laptop, by volume


@dataclass
class Measure(Message[Usage]):
    pid: int | None = None  # on the same machine; by default its own


class Fleet(Actor):
    def __init__(self, leftovers: Path | None) -> None:
        """`leftovers` is what shards leave on this machine, and is removed at the end."""
        self._leftovers = leftovers
        self._running = contextlib.AsyncExitStack()
        self._tally = Tally()
        self._teams: dict[Team, Enlisted] = {}

    async def start(self) -> None:
        folder = tempfile.TemporaryDirectory(prefix="roamfs-", dir=fast_folder(), ignore_cleanup_errors=True)
        self._states = Path(self._running.enter_context(folder))

    def receive(self, message: Message[Any]) -> object:
        match message:
            case Join(teams, seed):
                self._teams = {Team(team.number, team.roles, seed, self._tally): team for team in teams}
                return self._each(lambda team: team.join(self._states, self._teams[team].invites, self._running))
            case Work(for_s):
                return run_all(*(team.work(for_s) for team in self._teams))
            case Settle():
                return self._settle()
            case Audit(invites):
                return self._audit(invites)
            case Measure(pid):
                return _usage(pid or os.getpid())
        return super().receive(message)

    async def stop(self) -> None:
        """The process is about to end, and a thousand orderly goodbyes would take minutes."""
        for folder in filter(None, (self._states, self._leftovers)):
            shutil.rmtree(folder, ignore_errors=True)

    async def _each(self, work: Callable[[Team], Coroutine[Any, Any, None]]) -> None:
        await map_bounded(work, self._teams, _TEAMS_AT_ONCE)

    async def _settle(self) -> Tally:
        await self._each(Team.settle)
        return self._tally

    async def _audit(self, invites: Mapping[str, str]) -> tuple[int, int]:
        async def count(team: Team) -> None:
            newcomer = newcomers[self._teams[team].volume]
            lost.append(await team.lost(newcomer))
            astray.append(await team.out_of_step(newcomer))

        lost = list[int]()
        astray = list[int]()
        newcomers = {
            volume: await self._running.enter_async_context(Client.start(self._states / volume, invite))
            for volume, invite in invites.items()
        }
        await self._each(count)
        return sum(lost), sum(astray)


def _usage(pid: int) -> Usage:
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    resident = re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return Usage(sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"), 1024 * int(resident[1]) if resident else 0)
