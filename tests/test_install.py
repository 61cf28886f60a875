"""What an install gets on each Python, and what works on one that gets neither Ray nor the lmdb package."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from rig.data import MIB, noise
from rig.real.lab import ROAMFS, TIMEOUT_S
from roamfs.actors.runtime.ray_host import NO_RAY

PROJECT = Path(__file__).parents[1]
DEPENDENCIES = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]["dependencies"]
PYTHONS = [f"3.{minor}" for minor in range(11, 20)]
MACHINES = ["x86_64", "aarch64", "armv7l", "riscv64", "i686"]


def installed(lines, python, machine):
    facts = {"python_version": python, "platform_machine": machine, "platform_python_implementation": "CPython"}
    return [one for one in map(Requirement, lines) if not one.marker or one.marker.evaluate(facts)]


@pytest.fixture
def bare(lab):
    """Its processes cannot import either package."""
    (lab.root / "hiding").mkdir()
    (lab.root / "hiding/sitecustomize.py").write_text("import sys\nsys.modules.update(ray=None, lmdb=None)\n")
    lab.env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(lab.root / "hiding"), lab.env.get("PYTHONPATH")]))
    return lab


def test_ray_comes_with_roamfs_just_where_the_message_says():
    first, last = re.search(r"Python (\S+) to (\S+),", NO_RAY).groups()
    for python in PYTHONS:
        for machine in MACHINES:
            has_ray = "ray" in {one.name for one in installed(DEPENDENCIES, python, machine)}
            assert has_ray == (first <= python <= last and machine in NO_RAY), (python, machine)


@pytest.mark.parametrize("python", PYTHONS)
def test_each_dependency_has_one_pin_that_it_allows(python):
    lines = [line for line in (PROJECT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    pins = installed(lines, python, "x86_64")
    versions = {pin.name.lower().replace("_", "-"): str(pin.specifier).removeprefix("==") for pin in pins}
    assert len(versions) == len(pins)
    assert [one for one in installed(DEPENDENCIES, python, "x86_64") if versions[one.name] not in one.specifier] == []


def test_what_needs_ray_is_refused_before_anything_is_made(bare):
    (bare.root / "fleet.toml").write_text("laptops = 2\nshards = 1\n")
    before = set(bare.root.iterdir())
    out = "--out", bare.root / "out"
    for words in (
        ("serve", bare.data, "--ray", "local", "--folder", bare.root / "folder"),
        ("serve", bare.data, "--ray", f"127.0.0.1:{bare.port}"),
        ("benchmark", "shard", "--ray", "local"),
        ("experiment", "run", "bluefs-spin-up", "--ray", "local", *out),
        ("experiment", "run", "all", "scale", *out),
        ("experiment", "run", bare.root / "fleet.toml", *out),
    ):
        bare.refuses(*words, saying=NO_RAY)
    assert set(bare.root.iterdir()) == before


def test_all_experiments_go_on_without_the_one_that_needs_ray(bare):
    only_two = (
        "from roamfs.experiments.catalogue import EXPERIMENTS\n"
        "for name in EXPERIMENTS.keys() - {'bluefs-spin-up', 'scale'}: del EXPERIMENTS[name]\n"
    )
    script = f"{only_two}from roamfs.ops.cli import main\nmain()"
    command = [sys.executable, "-c", script, "experiment", "run", "all", "--quick", "--out", bare.root / "out"]
    done = subprocess.run(command, env=bare.env, capture_output=True, text=True, timeout=TIMEOUT_S, check=False)
    assert done.returncode == 0, done.stderr
    assert NO_RAY in done.stdout
    results = json.loads((bare.root / "out/results.json").read_text())["experiments"]
    assert {one["name"]: bool(one["rows"]) for one in results} == {"bluefs-spin-up": True, "scale": False}


def test_a_server_and_its_laptops_need_neither(bare):
    bare.serve()
    ann, bob = bare.mount("ann"), bare.mount("bob")
    (ann.point / "file").write_bytes(noise(MIB))
    bare.settle(ann, bob)
    assert (bob.point / "file").read_bytes() == noise(MIB)
    for process in (bare.server, ann.process):
        assert not re.search("/(ray|lmdb)/", Path(f"/proc/{process.pid}/maps").read_text())
    assert "clean" in bare.run("fsck", bare.data).stdout
    bare.run("backup", bare.data, bare.root / "backup")
    # With the lmdb package, if this Python has it.
    checked = subprocess.run([ROAMFS, "fsck", bare.root / "backup"], capture_output=True, text=True, check=True)
    assert "clean" in checked.stdout
