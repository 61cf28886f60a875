"""Scenarios that move files to the server and back, with nothing else on the link."""

import os
from pathlib import Path

from roamfs.experiments.compare import inputs
from roamfs.experiments.compare.inputs import random_bytes, source_tree
from roamfs.experiments.compare.testbed import Figures, Testbed, read_and_check, run, seconds_for
from roamfs.experiments.real.shaper import LinkShape
from roamfs.storage.limits import KIB, MIB


def lan_tree(testbed: Testbed) -> Figures:
    """Python's whole standard library, on an unshaped link."""
    tree = source_tree(testbed.folder, testbed.sized(inputs.WHOLE_LIBRARY, inputs.ONE_PACKAGE))
    return _copy_and_read_back(testbed, tree, None)


def weak_tree(testbed: Testbed) -> Figures:
    """Six packages of that library, on the weak link."""
    tree = source_tree(testbed.folder, testbed.sized(inputs.SIX_PACKAGES, inputs.ONE_PACKAGE))
    return _copy_and_read_back(testbed, tree, inputs.WEAK_LINK)


def lan_stream(testbed: Testbed) -> Figures:
    """One 512 MiB file, on an unshaped link."""
    source = testbed.folder / "big"
    source.write_bytes(random_bytes(testbed.sized(512, 4) * MIB, "big"))
    os.sync()  # or the disk would be writing the input during the measurement
    figures = _copy_and_read_back(testbed, source, None)
    del figures["copy_returns_s"]
    return figures


def lossy_link(testbed: Testbed) -> Figures:
    """4 MiB up and then 4 MiB down, on a weak link that loses 2% of packets."""
    size_bytes = testbed.sized(4 * MIB, 128 * KIB)
    sent = random_bytes(size_bytes, "up")
    fetched = random_bytes(size_bytes, "down")
    testbed.fill_server({"down": fetched})
    laptop = testbed.laptop("laptop", inputs.LOSSY_LINK)
    upload_s = seconds_for(lambda: testbed.upload(laptop, {"up": sent}))
    download_s = seconds_for(lambda: read_and_check(laptop.point / "down", fetched))
    return {"upload_s": upload_s, "download_s": download_s}


def small_edit(testbed: Testbed) -> Figures:
    """One line is inserted in the middle of a 32 MiB file. It is saved as editors do, by renaming a new file."""
    original = random_bytes(testbed.sized(32, 4) * MIB, "model")
    middle = len(original) // 2
    edited = original[:middle] + b"one more line\n" + original[middle:]
    laptop = testbed.laptop("laptop", inputs.FAST_LINK)
    testbed.upload(laptop, {"model": original})

    before_bytes = testbed.carried_bytes(laptop)
    temporary = laptop.point / "model.tmp"
    temporary.write_bytes(edited)
    temporary.rename(laptop.point / "model")
    testbed.sync(laptop)
    edit_bytes = testbed.carried_bytes(laptop) - before_bytes

    read_and_check(testbed.laptop("reader").point / "model", edited)
    return {"on_the_wire_kb": edit_bytes / KIB}


def _copy_and_read_back(testbed: Testbed, source: Path, shape: LinkShape | None) -> Figures:
    writer = testbed.laptop("writer", shape)
    copy_s = seconds_for(lambda: run("cp", "-r", source, writer.point))
    sync_s = seconds_for(lambda: testbed.sync(writer))
    copy = testbed.laptop("reader", shape).point / source.name
    cold_s = seconds_for(lambda: run("diff", "-r", source, copy))
    warm_s = seconds_for(lambda: run("diff", "-r", source, copy))
    return {"copy_returns_s": copy_s, "on_server_s": copy_s + sync_s, "cold_read_s": cold_s, "warm_read_s": warm_s}
