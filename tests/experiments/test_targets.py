"""The arithmetic of the comparison's targets."""

import pytest

from roamfs.experiments.compare.running import SCENARIOS
from roamfs.experiments.compare.targets import TARGETS, Target

SAMPLES = {"roamfs": [900, 120, 100], "sshfs": [240, 1, 250], "rclone": [480, 480, 480], "disk": [30, 40, 50]}


@pytest.mark.parametrize(("baseline", "ratio"), [("peer", 0.5), ("rclone", 0.25), ("disk", 3), ("rtt", 2)])
def test_medians_are_compared_and_the_factor_itself_is_allowed(baseline, ratio):
    assert Target(1, baseline).ratio(SAMPLES) == ratio
    assert Target(ratio, baseline).is_met(SAMPLES)
    assert not Target(0.99 * ratio, baseline).is_met(SAMPLES)


def test_the_peer_is_whichever_did_better():
    assert Target(1, "peer").ratio(SAMPLES | {"rclone": [60]}) == 2


def test_every_scenario_has_targets():
    assert TARGETS.keys() == SCENARIOS.keys()
