"""The scenario of ordinary programs at work on files that the laptop has already. The link is unshaped."""

import contextlib
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path

from roamfs.experiments.compare import inputs
from roamfs.experiments.compare.inputs import random_bytes, source_tree
from roamfs.experiments.compare.testbed import Figures, Testbed, read_and_check, run, seconds_for
from roamfs.storage.limits import MIB

COMMANDS = "git", "tar"
_GIT = "git", "-c", "user.name=t", "-c", "user.email=t@example.org", "-c", "gc.auto=0"


def everyday(testbed: Testbed) -> Figures:
    tree = source_tree(testbed.folder, testbed.sized(inputs.WHOLE_LIBRARY, inputs.ONE_PACKAGE))
    archive = testbed.folder / "tree.tar"
    run("tar", "-cf", archive, "-C", tree, ".")
    _make_repository(tree)
    laptop = testbed.laptop("laptop")
    figures: Figures = {}

    def measure(figure: str, action: Callable[[], object], best_of: int = 1) -> None:
        figures[figure] = 1000 * min(seconds_for(action) for _ in range(best_of))
        testbed.sync(laptop)  # so that sending it does not slow the next step

    clone = laptop.point / "repo"
    status = *_GIT, "-C", clone, "status", "--short"
    measure("git_clone_ms", lambda: run(*_GIT, "clone", "-q", "--no-hardlinks", tree, clone))
    time.sleep(1.1)  # git trusts a file's time only once its index is a second newer
    run(*status)
    measure("git_status_ms", lambda: run(*status), best_of=5)

    unpacked = laptop.point / "unpacked"
    unpacked.mkdir()
    measure("untar_ms", lambda: run("tar", "--no-same-owner", "-xf", archive, "-C", unpacked))
    measure("grep_ms", lambda: run("grep", "-rc", "import", unpacked), best_of=3)
    measure("list_ms", lambda: run("ls", "-lR", unpacked), best_of=3)
    run("diff", "-r", "-x", ".git", tree, unpacked)
    measure("remove_ms", lambda: run("rm", "-r", unpacked))

    measure("small_writes_ms", lambda: _write_lines(laptop.point / "log", testbed.sized(50_000, 500)))
    measure("sqlite_ms", lambda: _commit_rows(laptop.point / "db", testbed.sized(200, 5)))

    big = laptop.point / "big"
    content = random_bytes(testbed.sized(256, 2) * MIB, "big")
    measure("big_write_ms", lambda: big.write_bytes(content))
    read_and_check(big, content)
    return figures


def _make_repository(tree: Path) -> None:
    git = *_GIT, "-C", tree
    run(*git, "init", "-q")
    run(*git, "add", ".")
    run(*git, "commit", "-qm", "all")
    run(*git, "gc", "-q")


def _write_lines(path: Path, lines: int) -> None:
    """One write of 100 bytes for each."""
    with path.open("wb", buffering=0) as log:
        for number in range(lines):
            log.write(b"%099d\n" % number)


def _commit_rows(path: Path, rows: int) -> None:
    """One transaction for each."""
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute("create table t(x)")
        for number in range(rows):
            database.execute("insert into t values (?)", [random_bytes(500, number)])
            database.commit()
