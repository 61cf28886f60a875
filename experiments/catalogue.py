"""The experiments that come with roamfs."""

from roamfs.experiments.papers import (
    automatic_prefetching,
    bluefs_andrew,
    bluefs_energy,
    bluefs_portable,
    bluefs_spin_up,
    mafs,
    mfs_consistency,
    mfs_modes,
    mfs_prefetch,
    mfs_priorities,
    mfs_varying,
    nfsm,
    prefetch_cost,
)
from roamfs.experiments.real import calibration
from roamfs.experiments.scale import trial as scale

EXPERIMENTS = {
    experiment.name: experiment
    for experiment in (
        mfs_priorities.EXPERIMENT,
        mfs_modes.EXPERIMENT,
        mfs_prefetch.EXPERIMENT,
        mfs_varying.EXPERIMENT,
        mfs_consistency.EXPERIMENT,
        mafs.EXPERIMENT,
        automatic_prefetching.SIZES,
        automatic_prefetching.GRID,
        prefetch_cost.EXPERIMENT,
        bluefs_andrew.EXPERIMENT,
        bluefs_spin_up.EXPERIMENT,
        bluefs_portable.EXPERIMENT,
        bluefs_energy.EXPERIMENT,
        nfsm.EXPERIMENT,
        calibration.EXPERIMENT,
        scale.EXPERIMENT,
    )
}
