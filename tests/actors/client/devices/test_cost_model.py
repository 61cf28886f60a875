"""A device's modelled sleep and costs."""

from roamfs.actors.client.devices.cost_model import CostModel
from roamfs.storage.devices.profiles import load_profile

DISK = load_profile("disk")


def test_a_disk_wakes_for_a_read_and_sleeps_after_its_idle_time():
    now_s = 0
    model = CostModel(DISK, lambda: now_s)
    with model.busy(writes=False):
        assert (model.wakes, model.joules) == (1, DISK.wake_joules)
        now_s = 1
    now_s = DISK.sleep_after_s
    assert not model.is_asleep
    now_s += 2
    assert model.is_asleep


def test_the_kernel_outranks_the_model():
    assert CostModel(DISK, lambda: 0).is_asleep
    assert not CostModel(DISK, lambda: 0, lambda: False).is_asleep


def test_ghost_hints_add_up_to_a_wake_only_while_they_are_recent():
    now_s = 0
    model = CostModel(DISK, lambda: now_s)
    assert not model.add_ghost_hint(0.6, 1)
    now_s = 60
    assert not model.add_ghost_hint(0.6, 1)
    assert model.add_ghost_hint(0.6, 1)
