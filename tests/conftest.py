import logging
import os

import hypothesis
import pytest
import structlog

from rig.real.lab import Lab
from rig.world import World

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
hypothesis.settings.load_profile("seeded")


class Warnings:
    def __init__(self):
        self.seen, self.allowed = [], []

    def allow(self, *events):
        self.allowed += events

    def __call__(self, _, level, event):
        if level not in ("debug", "info"):
            self.seen.append(event)
        raise structlog.DropEvent


@pytest.fixture(autouse=True)
def logged(caplog):
    """A warning that the test did not expect fails it."""
    warnings = Warnings()
    structlog.configure(processors=[structlog.processors.format_exc_info, warnings])
    yield warnings
    assert [event for event in warnings.seen if not event["event"].startswith(tuple(warnings.allowed))] == []
    from_libraries = [record for record in caplog.get_records("call") if record.levelno >= logging.WARNING]
    assert [record.getMessage() for record in from_libraries] == []


@pytest.fixture
def lab():
    """Real processes and real mounts."""
    with Lab() as lab:
        yield lab


@pytest.fixture(scope="module")
def shared_lab():
    with Lab() as lab:
        lab.serve()
        yield lab, lab.mount("ann"), lab.mount("bob")


@pytest.fixture
def pair(shared_lab):
    """One new directory, as two mounted laptops see it, and a function that brings the two up to date."""
    lab, ann, bob = shared_lab
    name = f"d{len(list(ann.point.iterdir()))}"
    (ann.point / name).mkdir()
    lab.settle(ann, bob)
    return ann.point / name, bob.point / name, lambda: lab.settle(ann, bob)


@pytest.fixture
def world(tmp_path):
    """The production actors on simulated links and disks. Enter it inside a test marked `looptime`."""
    return World(tmp_path)


def pytest_generate_tests(metafunc):
    """A test that takes `seed` runs for a few seeds, or for those in ROAMFS_SEEDS, such as 100-200."""
    if "seed" in metafunc.fixturenames:
        first, _, last = os.environ.get("ROAMFS_SEEDS", getattr(metafunc.module, "SEEDS", "1-3")).partition("-")
        metafunc.parametrize("seed", range(int(first), int(last or first) + 1))
