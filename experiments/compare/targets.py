"""What roamfs should reach. A target is a multiple of a baseline measured beside it, so it suits any machine."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from roamfs.experiments.compare.inputs import WEAK_LINK

Samples = Mapping[str, Sequence[float]]  # of one figure: for each system, its value in each run


class Target(NamedTuple):
    """It is met if roamfs's median is at most `factor` times the baseline.

    `peer` is the better of sshfs and rclone. `disk` is a local folder. `rtt` is the weak link's round trip, in ms.
    """

    factor: float
    baseline: Literal["peer", "rclone", "disk", "rtt"]

    def ratio(self, samples: Samples) -> float:
        medians = {system: statistics.median(values) for system, values in samples.items()}
        if self.baseline == "rtt":
            return medians["roamfs"] / (1000 * WEAK_LINK.round_trip_s)
        if self.baseline == "peer":
            return medians["roamfs"] / min(medians["sshfs"], medians["rclone"])
        return medians["roamfs"] / medians[self.baseline]

    def is_met(self, samples: Samples) -> bool:
        return self.ratio(samples) <= self.factor


TARGETS: dict[str, dict[str, Target]] = {
    "everyday": {
        "git_clone_ms": Target(5.5, "disk"),
        "git_status_ms": Target(3, "disk"),
        "untar_ms": Target(11, "disk"),
        "grep_ms": Target(6, "disk"),
        "list_ms": Target(1.5, "disk"),
        "remove_ms": Target(6, "disk"),
        "small_writes_ms": Target(1, "peer"),
        "sqlite_ms": Target(0.8, "peer"),
        "big_write_ms": Target(1.2, "peer"),
    },
    "lossy_link": {
        "upload_s": Target(0.3, "peer"),
        "download_s": Target(0.3, "peer"),
    },
    "under_upload": {
        "idle_open_ms": Target(1.25, "rtt"),
        "loaded_open_ms": Target(1.7, "rtt"),
        "worst_open_ms": Target(2.5, "rtt"),
        "upload_s": Target(1.05, "peer"),
    },
    "read_while_writing": {
        "read_s": Target(0.6, "peer"),
        "both_done_s": Target(1.05, "peer"),
    },
    "handover": {
        "seen_after_ms": Target(5, "rtt"),
    },
    "small_edit": {
        "on_the_wire_kb": Target(0.005, "peer"),
    },
    "weak_tree": {
        "copy_returns_s": Target(0.25, "peer"),
        "on_server_s": Target(0.125, "peer"),
        "cold_read_s": Target(0.2, "peer"),
        "warm_read_s": Target(1, "peer"),
    },
    "lan_tree": {
        "copy_returns_s": Target(0.5, "peer"),
        "on_server_s": Target(0.7, "peer"),
        "cold_read_s": Target(0.6, "peer"),
        "warm_read_s": Target(0.2, "peer"),
    },
    "lan_stream": {
        "on_server_s": Target(0.7, "rclone"),
        "cold_read_s": Target(1, "peer"),
        "warm_read_s": Target(0.7, "peer"),
    },
}
