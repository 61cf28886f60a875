"""One point of each. Its rows stand for the others', so that every claim and plot is worked out in seconds."""

import math

import pytest

from roamfs.experiments.catalogue import EXPERIMENTS
from roamfs.experiments.engine.experiment import Table, Trial
from roamfs.experiments.engine.running import Job, in_virtual_time
from roamfs.experiments.engine.scenario import Part, Shape
from roamfs.experiments.real.mounts import play_on_mounts
from roamfs.storage.access.traces import Step
from roamfs.storage.limits import KIB

VIRTUAL = [name for name, experiment in EXPERIMENTS.items() if not experiment.real_at_once]


def rows_of(name, **point):
    rows = in_virtual_time(Job(EXPERIMENTS[name].trial, point, 1, is_quick=True))
    assert isinstance(rows, list), rows
    return rows


@pytest.mark.parametrize("name", VIRTUAL)
def test_each_claim_and_plot_finds_its_figures(name):
    experiment = EXPERIMENTS[name]
    quick_points = experiment.points_for(is_quick=True)
    rows = rows_of(name, **(sample := quick_points[-1]))
    for points in (experiment.points, quick_points):
        own = [point | row | point for point in points for row in rows if row.items() >= sample.items()]
        renamed = [
            point | row | {"cache_kb": point["cache_kb"]}
            for point in points
            for row in rows
            if not row.items() >= sample.items()
        ]
        table = Table(own + list({repr(row): row for row in renamed}.values()))
        assert not any(math.isnan(claim.measure(table)) for claim in experiment.claims)
        assert all(table.at(**plot.where).all(figure) for plot in experiment.plots for figure in (plot.x[0], *plot.y))


def test_invalidations_are_what_keeps_readers_fresh_behind_a_slow_writer():
    (ours,), (none,) = (rows_of("mfs-consistency", configuration=how, rate_kb=64) for how in ("MFS/CC", "none+diff"))
    assert ours["stale_percent"] < none["stale_percent"]
    assert ours["invalidations"] > none["invalidations"] == 0
    assert ours["pulls"] > 0


def test_choosing_the_device_saves_delay_and_energy_on_a_half_warm_disk():
    (static,), (ours,) = (
        rows_of("bluefs-energy", on_disk_percent=50, latency_ms=0, policy=p) for p in ("static", "roamfs")
    )
    assert ours["delay_s"] < 0.7 * static["delay_s"]
    assert ours["energy_j"] < 0.8 * static["energy_j"]


async def test_real_mounts_share_a_file_over_links_that_are_really_shaped(tmp_path):
    writer = Part("ann", Shape(256 * KIB, 0.02), [[Step("write", b"new", 256 * KIB)]], {"writeback": "sync"})
    reader = Part("bob", Shape(1e7, 0.2), [[Step("read", b"d/old", 100)]])
    (written,), (read,) = (played.done() for played in await play_on_mounts(Trial(tmp_path, 1), [writer, reader]))
    assert (written.seen.version, read.seen.version) == (1, 0)
    assert written.took_s > 1 and read.took_s > 0.2  # which no machine, however fast, could get under
