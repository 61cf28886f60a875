"""A quick set of seeds, and proof that the checks bite."""

import os
import subprocess

import pytest

from rig.real.lab import ROAMFS
from roamfs.actors.client.files.autosave import Autosave
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.writeback.mender import Mender
from roamfs.actors.server.volume.locks.leases import LeaseTable
from roamfs.experiments.disks import SimulatedDisk
from roamfs.experiments.simulator.jobs import Jobs
from roamfs.experiments.simulator.run import simulate
from roamfs.experiments.world import Server
from roamfs.storage.cache.kept_versions import KeptVersions
from roamfs.storage.conflicts import writes
from roamfs.storage.content.packs import Packs
from roamfs.storage.io.disk import Disk
from roamfs.storage.volume.pack_tables import PackTables
from roamfs.storage.volume.receipts import Receipts
from roamfs.storage.volume.volume import Volume

FAULTS = "failed-reads", "short-listings", "failed-start", "rot", "damaged", "roll-back", "clone"


def run(*words, **env):
    done = subprocess.run(
        [ROAMFS, "simulate", *words], capture_output=True, text=True, env=os.environ | env, check=False
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def test_a_quick_set_of_seeds():
    tally = run("--seeds", "1-80")
    assert all(
        f"{what} " in tally
        for what in ("conflict-write", "conflict-remove", "power-loss", "gc", "roam", "move", "lock", "watch", *FAULTS)
    )


@pytest.mark.parametrize(
    "number",
    [350, 1030, 2112, 5386, 6165, 6957, 8241, 8482, 10061, 10217],
    ids=[
        "a conflict copy never gets its content",
        "a change that is sent again after a crash hides the last holder's",
        "an unsent change hides a pinned folder's move",
        "a failed fetch outlasts the last pin",
        "a remove waits for the server after a device has answered a look",
        "a directory is merged before mkdir returns",
        "a kept version is withdrawn between a look and a rewrite",
        "a file changes during the first pin",
        "a file is renamed over another after its save has failed",
        "a pack's release is cut short",
    ],
)
def test_seeds_that_once_failed(number):
    assert not simulate(number).failure


def test_a_seed_replays_exactly_in_another_process():
    first, second = (run("--seeds", "1-4", "--trace", PYTHONHASHSEED=number) for number in "12")
    assert first == second
    assert f"seed 3: trace {simulate(3).digest}" in first


def skipping_sync_of(skipped):
    real = SimulatedDisk.sync
    return SimulatedDisk, "sync", lambda disk, path, label: label == skipped or real(disk, path, label)


def next_unlisted_number(packs):
    packs.last_number += 1
    return packs.last_number


def starting_with_short_listings():
    """Seeds do this too seldom for a quick search."""
    real = Server.start

    async def start(server):
        server.disk.hides = lambda name: name.endswith(".pack")
        await real(server)

    return Server, "start", start


def mostly_locking():
    real = Jobs.__init__

    def begin(jobs, *args):
        real(jobs, *args)
        jobs.lock_weight = 200

    return Jobs, "__init__", begin


async def do_nothing(*_):
    pass


BUGS = {
    "the laptop skips an fsync": (skipping_sync_of("staging"), "is lost"),
    "the server skips an fsync": (skipping_sync_of("pack"), "fsck finds"),
    "a conflict copy is dropped": ((writes, "_keep_late_version", lambda *_: None), "is lost"),
    "a change is applied twice": ((Receipts, "has", lambda *_: False), "applied twice"),
    "packs are numbered by a listing alone": (
        starting_with_short_listings(),
        (Volume, "find_required_packs", lambda _: None),
        (Packs, "next_number", next_unlisted_number),
        (Disk, "create", lambda _, path, label: os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)),
        "cannot be read",
    ),
    "damage is not marked": ((PackTables, "mark", lambda *_: False), "not reported as damaged"),
    "laptops do not mend": ((Mender, "hear", lambda *_: None), "disagree"),
    "two laptops get one lease": (
        mostly_locking(),
        (LeaseTable, "in_the_way", lambda *_, **__: []),
        "got the lock while",
    ),
    "a holder keeps its old version": (
        mostly_locking(),
        (OpenFiles, "latest", lambda _, file: file),
        "holds the lock, and does not see",
    ),
    "held versions are forgotten": ((KeptVersions, "note_replaced", lambda *_: None), "cannot read it offline"),
    "open files are not saved": ((Autosave, "_look_at", do_nothing), "that were promised"),
}
# These are tried first, only to save time. A change to the simulator may make others the ones.
CAUGHT_BY = {
    "the laptop skips an fsync": [31],
    "packs are numbered by a listing alone": [10],
    "laptops do not mend": [9],
    "a holder keeps its old version": [12],
    "open files are not saved": [13],
}


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(monkeypatch, bug):
    *patches, symptom = BUGS[bug]
    seeds = (*CAUGHT_BY.get(bug, ()), *range(1, 100))
    for patch in patches:
        monkeypatch.setattr(*patch)
    assert any(symptom in (simulate(seed).failure or "") for seed in seeds)
