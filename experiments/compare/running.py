"""Runs a scenario on each system. Every run has a new sandbox, server and folder."""

import asyncio
import functools
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from roamfs.experiments.compare import contention, everyday, transfers
from roamfs.experiments.compare.systems import SYSTEMS
from roamfs.experiments.compare.targets import Samples
from roamfs.experiments.compare.testbed import Figures, Testbed
from roamfs.experiments.engine.experiment import Unavailable
from roamfs.experiments.real import sandbox
from roamfs.storage.errors import RoamfsError

SCENARIOS: dict[str, Callable[[Testbed], Figures]] = {
    "everyday": everyday.everyday,
    "lan_tree": transfers.lan_tree,
    "lan_stream": transfers.lan_stream,
    "weak_tree": transfers.weak_tree,
    "lossy_link": transfers.lossy_link,
    "under_upload": contention.under_upload,
    "read_while_writing": contention.read_while_writing,
    "small_edit": transfers.small_edit,
    "handover": contention.handover,
}
_RUN_TIMEOUT_S = 1800


def check_machine(scenarios: Sequence[str], systems: Sequence[str]) -> None:
    """Raises `Unavailable` now, rather than many minutes into the work."""
    if os.geteuid():
        raise Unavailable("the comparison needs root, for its network namespaces; run it with sudo")
    for system in systems:
        SYSTEMS[system].check_installed()
    if "everyday" in scenarios:
        for command in everyday.COMMANDS:
            if not sandbox.has_command(command):
                raise Unavailable(f"the command {command} is missing; install it, or leave out the everyday scenario")
    sandbox.check_machine()


def measure(
    scenario: str, systems: Sequence[str], *, runs: int, is_quick: bool, parent: Path | None
) -> dict[str, Samples]:
    """The samples of each figure. The systems take turns, so that a change in the machine's speed affects them all."""
    if scenario == "everyday":
        systems = [*systems, "disk"]
    samples: dict[str, dict[str, list[float]]] = {}
    for _ in range(runs):
        for system in systems:
            for figure, value in _run_once(scenario, system, is_quick, parent).items():
                by_system = samples.setdefault(figure, {})
                by_system.setdefault(system, []).append(value)
    return dict(samples)


def _run_once(scenario: str, system: str, is_quick: bool, parent: Path | None) -> Figures:
    with tempfile.TemporaryDirectory(prefix="roamfs-", dir=parent) as name:
        folder = Path(name).resolve()
        function = functools.partial(_in_sandbox, folder, scenario, system, is_quick)
        try:
            return asyncio.run(sandbox.call(folder, function, _RUN_TIMEOUT_S))
        except RoamfsError as error:
            raise RoamfsError(f"{scenario} failed on {system} ({error})") from None


def _in_sandbox(folder: Path, scenario: str, system: str, is_quick: bool) -> Figures:
    return SCENARIOS[scenario](Testbed(folder, SYSTEMS[system], is_quick=is_quick))
