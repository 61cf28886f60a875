"""Which folder an instance of the mount's unit mounts."""

import re
from pathlib import Path

import pytest

from roamfs.ops.states import state_choice, systemd_instance

UNIT = Path(__file__).parents[3] / "ops/systemd/roamfs-mount@.service"


@pytest.mark.parametrize(
    ("instance", "joined", "folder"),
    [
        ("lab-data", [], "lab-data"),
        ("lab-data", ["lab-data", "lab/data"], "lab-data"),
        ("lab-data", ["lab/data"], "lab/data"),
        (r"lab\x2ddata", ["lab/data"], "lab-data"),
        (r"work\x2fmy\x20lab-data", [], "work/my lab-data"),
        (r"work-my\x2dlab", ["work/my-lab"], "work/my-lab"),
        (r"\x2ecaf\xc3\xa9", [], ".café"),
    ],
)
def test_instance_names(tmp_path, monkeypatch, instance, joined, folder):
    monkeypatch.setattr(state_choice, "joined_at", lambda point: str(point.relative_to(tmp_path)) in joined)
    assert systemd_instance.point_of(tmp_path / instance) == tmp_path / folder


def test_the_units_command_mounts_a_folder_with_a_dash(lab):
    point = lab.root / "lab-data"
    lab.serve()
    lab.run("mount", lab.invite(), point)
    lab.run("unmount", point)
    _, *words = re.search(r"(?m)^ExecStart=(.*)", UNIT.read_text())[1].split()
    words = [word.replace("%h", str(lab.root)).replace("%i", "lab-data") for word in words]
    lab.start("unit", *words, ready="mounted")
    assert point.is_mount()
