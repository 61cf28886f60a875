"""The shape of the project."""

import ast
import graphlib
import re
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from collections import Counter
from pathlib import Path

import pytest

import roamfs.actors.client

PROJECT = Path(__file__).parents[1]
BELOW_ACTORS = {"storage", "actors.runtime", "actors.wire"}
MAY_IMPORT = {
    "storage": set(),
    "actors.runtime": {"storage"},
    "actors.wire": BELOW_ACTORS,
    "actors.client": BELOW_ACTORS,
    "actors.server": BELOW_ACTORS,
    "fuse_frontend": BELOW_ACTORS | {"actors.client"},
    "experiments": BELOW_ACTORS | {"actors.client", "actors.server"},
    "ops": BELOW_ACTORS | {"actors.client", "actors.server", "fuse_frontend", "experiments"},
}

# Within each of these, a package or module may import only those before it.
ORDER = {
    "storage": "io tree content conflicts devices journal local cache salvage access volume activity maintenance "
    "bridge",
    "actors.client": "config devices connection read metadata writeback files locks pins history prefetch media "
    "activity offline maintenance space_reclaimer api laptop bridge client",
    "actors.server": "auth volume shard placement backup",
    "fuse_frontend": "kernel mount_table mount_point process_ancestry listings inodes stat_replies "
    "moved_directories invalidator calls last_closes session",
    "ops": "messages terminal control states web alerts daemons benchmarks commands cli __main__",
}
FOR_EVERYONE = {"errors", "ids", "limits", "logs", "lru", "sizes", "times"}  # in storage
MOST_FILES_IN_A_FOLDER = 15
SOURCE = sorted(path for top in {name.split(".")[0] for name in MAY_IMPORT} for path in (PROJECT / top).rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_one_way(package):
    allowed = tuple(f"roamfs.{name}." for name in (package, *MAY_IMPORT[package]))
    ours = {name for path in (PROJECT / package.replace(".", "/")).rglob("*.py") for name in imports(path)}
    assert {name for name in ours if name.startswith("roamfs") and not name.startswith(allowed)} == set()
    assert package != "storage" or not any(re.match("aiohttp|socket|ray", name) for name in ours)


@pytest.mark.parametrize("package", ORDER)
def test_packages_keep_their_order_and_say_what_they_use(package):
    folder = PROJECT / package.replace(".", "/")
    order = ORDER[package].split()
    prefix = f"roamfs.{package}."
    uses = {}
    for path in folder.rglob("*.py"):
        part = path.relative_to(folder).parts[0].removesuffix(".py")
        used = {name.removeprefix(prefix).split(".")[0] for name in imports(path) if name.startswith(prefix)}
        uses.setdefault(part, set()).update(used - {part} - FOR_EVERYONE)
    del uses["__init__"]
    assert uses.keys() - FOR_EVERYONE == set(order)
    for part, used in uses.items():
        earlier = order[: order.index(part)] if part in order else []
        assert used <= set(earlier), part
        if (folder / part).is_dir():
            docstring = ast.get_docstring(ast.parse((folder / part / "__init__.py").read_text()))
            named = set(re.findall(r"`(\w+)`", docstring.split("It may use")[1]))
            assert used <= named <= set(earlier), part


def test_no_modules_import_each_other_in_a_circle():
    def name_of(path):
        return ".".join(("roamfs", *path.relative_to(PROJECT).with_suffix("").parts)).removesuffix(".__init__")

    modules = set(map(name_of, SOURCE))
    graph = {name_of(path): {n if n in modules else n.rpartition(".")[0] for n in imports(path)} for path in SOURCE}
    assert modules <= set(graphlib.TopologicalSorter(graph).static_order())


def test_no_folder_has_too_many_files_to_take_in():
    paths = [*SOURCE, *(PROJECT / "tests").rglob("*.py")]
    files = Counter(path.parent for path in paths if path.name != "__init__.py")
    assert [folder for folder, count in files.items() if count > MOST_FILES_IN_A_FOLDER] == []


def test_the_public_names_are_the_documented_ones():
    manual = (PROJECT / "docs/python.md").read_text()
    assert [name for name in roamfs.actors.client.__all__ if f"`{name}" not in manual] == []


def test_the_wheel_holds_every_module_and_its_command_runs_outside_the_checkout(tmp_path):
    folders = {package.split(".")[0] for package in MAY_IMPORT}
    for folder in folders:
        shutil.copytree(PROJECT / folder, tmp_path / "source" / folder)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(PROJECT / name, tmp_path / "source")
    pip = [sys.executable, "-m", "pip", "-q", "--disable-pip-version-check"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", "./source"], cwd=tmp_path, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    modules = {f"roamfs/{path.relative_to(PROJECT)}" for folder in folders for path in (PROJECT / folder).rglob("*.py")}
    assert {name for name in zipfile.ZipFile(wheel).namelist() if name.endswith(".py")} == modules
    subprocess.run([*pip, "install", "--no-deps", "--no-index", "--target", "site", wheel], cwd=tmp_path, check=True)
    # -S keeps the checkout's editable install out of sight.
    path = {"PYTHONPATH": f"{tmp_path / 'site'}:{sysconfig.get_path('purelib')}"}
    command = [sys.executable, "-S", "site/bin/roamfs", "fsck", "nothing"]
    done = subprocess.run(command, cwd=tmp_path, env=path, capture_output=True, text=True, check=False)
    assert "is not a roamfs data folder" in done.stderr


def test_the_example_in_the_manual_runs(lab):
    example = re.search(r"(?s)```python\n(.*?)```", (PROJECT / "docs/python.md").read_text())[1]
    lab.serve()
    command = [sys.executable, "-c", example, lab.root / "state", lab.invite()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    assert done.stdout == "[b'hello.txt'] b'hello'\n"


HIDE_ERRORS = {
    "glob",
    "rglob",
    "exists",
    "lexists",
    "is_dir",
    "is_file",
    "is_symlink",
    "isdir",
    "isfile",
    "islink",
    "walk",
}


def calls_that_hide_errors(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Call):
            is_method = isinstance(node.func, ast.Attribute) and ast.unparse(node.func.value) != "files"
            if (is_method and node.func.attr in HIDE_ERRORS) or any(k.arg == "ignore_errors" for k in node.keywords):
                yield f"{path.relative_to(PROJECT)}:{node.lineno}"


def test_no_failure_of_the_disk_can_read_as_nothing_there():
    """storage/io/files.py has the calls to use instead."""
    paths = [
        path for folder in ("storage", "actors", "fuse_frontend", "ops") for path in (PROJECT / folder).rglob("*.py")
    ]
    assert [call for path in paths for call in calls_that_hide_errors(path)] == []
