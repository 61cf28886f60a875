import random

import pytest

from roamfs.experiments.engine.contents import Contents, Seen
from roamfs.experiments.engine.experiment import Claim, Trial, Verdict
from roamfs.experiments.engine.scenario import Part, Shape
from roamfs.experiments.engine.snapshot import prepare
from roamfs.experiments.engine.stage import simulate
from roamfs.experiments.scale.team import Versions
from roamfs.experiments.workloads.lru import lru_misses
from roamfs.experiments.workloads.stand_ins import CODA, coda
from roamfs.storage.access.traces import Step
from roamfs.storage.errors import Damaged
from roamfs.storage.limits import KIB, MIB


def test_a_read_is_known_by_its_content_and_one_that_nobody_wrote_is_an_error():
    contents = Contents(1)
    first, second, third = contents.initial(100), contents.make(100), contents.make(100)
    contents.closed(b"f", second, 10)
    contents.closed(b"f", third, 20)
    assert [contents.identify(b"f", data, 15) for data in (first, second)] == [Seen(0, 1, 5), Seen(1)]
    with pytest.raises(Damaged):
        contents.identify(b"f", first[:50] + second[50:], 15)


@pytest.mark.looptime
async def test_every_byte_crosses_the_link_and_takes_the_time_that_the_link_says(tmp_path):
    steps = [Step("write", b"out%d" % (number % 2), 256 * KIB, 20) for number in range(3)] + [
        Step("read", b"in", MIB, 20)
    ]
    (played,) = await simulate(
        Trial(tmp_path, 1), [Part("ann", Shape(128 * KIB, 0.01), [steps], {"writeback": "sync"})]
    )
    assert [done.took_s for done in played.done()] == pytest.approx([2.2, 2.2, 2.2, 8.7], rel=0.1)


def test_what_a_trace_takes_for_granted_is_there_at_the_start_or_made_on_the_way():
    steps = [
        Step("rename", b"old", None, to=b"new"),
        Step("read", b"new/a", 5),
        Step("mkdir", b"d"),
        Step("read", b"d/b", 6),
    ]
    assert prepare(steps, snapshot := {}) == [*steps[:3], Step("write", b"d/b", 6), steps[3]]
    assert snapshot == {b"old": None, b"old/a": 5}


@pytest.mark.looptime
async def test_a_trace_with_gaps_replays_without_a_failed_step(tmp_path, seed):
    def path():
        return b"/".join([*rng.choices([b"d", b"e"], k=rng.randrange(3)), rng.choice([b"a", b"b"])])

    rng = random.Random(seed)
    calls = rng.choices(["read", "write", "stat", "remove", "rename"], k=60)
    steps = prepare([Step(call, path(), 20, to=path() + b"2" if call == "rename" else b"") for call in calls], {})
    (played,) = await simulate(Trial(tmp_path, seed), [Part("ann", Shape(), [steps])])
    assert [done.step for done in played.done() if done.has_failed] == []


@pytest.mark.parametrize("name", ["berlioz", "robin"])
def test_a_stand_in_has_the_published_statistics(name):
    steps, published = coda(name, random.Random(1)), CODA[name]
    assert len(steps) == published.operations
    assert sum(step.call == "write" for step in steps) / len(steps) == pytest.approx(published.update_share, rel=0.1)
    assert sum({step.path: step.size_bytes for step in steps}.values()) == pytest.approx(
        published.working_set_bytes, rel=0.1
    )


def test_lru_misses_every_file_of_a_loop_that_does_not_fit():
    steps = [Step("read", b"%d" % (number % 4), 10) for number in range(12)]
    assert (lru_misses(steps, 30), lru_misses(steps, 40)) == (12, 4)


def test_a_claim_holds_only_at_its_bar():
    saving, cost = Claim("", "", len, least=0.38, no_effect=0), Claim("", "", len, most=13, no_effect=800)
    assert [saving.verdict(value) for value in (0.38, 0.37, 0)] == list(Verdict)
    assert [cost.verdict(value) for value in (13, 14, 800)] == list(Verdict)


def test_a_version_is_lost_if_it_has_gone_and_no_writer_saw_it():
    versions = Versions()
    versions.written, versions.replaced_s = dict.fromkeys([b"first", b"ann's", b"bob's"], b"f"), {b"first": 1}
    assert [versions.lost({(b"ann's", b"f"), (b"bob's", path)}) for path in (b"f", b"g")] == [0, 1]
