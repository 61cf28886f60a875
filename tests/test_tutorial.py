"""Follows docs/tutorial.md in one shell, on real mounts, and compares what is printed with what the page shows."""

import re
import subprocess
from pathlib import Path

from rig.real.lab import ROAMFS, TIMEOUT_S

TUTORIAL = Path(__file__).parents[1] / "docs/tutorial.md"
HOME_SHOWN = "/home/you"
PORT_SHOWN = ":7777"
END_OF_STEP = "--- exit status"
VARYING = {
    r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d": "TIME",
    r"\d{8}-\d{6}": "TIME",
    r"[\d.]+ (B|KiB|MiB)\b": "SIZE",
    r"[ \t]+": " ",  # a column is as wide as what it holds
}


def steps_shown():
    """Each command, with its output."""
    blocks = re.findall(r"(?s)```console\n(.*?)```", TUTORIAL.read_text())
    return [step.split("\n", 1) for block in blocks for step in re.split(r"(?m)^\$ ", block)[1:]]


def run_in_one_shell(commands, lab):
    """Each command's output and exit status."""
    script = "".join(f'{command}\necho "{END_OF_STEP} $?"\n' for command in commands)
    free_port = f":{lab.port}"
    env = {name: value for name, value in lab.env.items() if not name.startswith("ROAMFS_")}
    env["PATH"] = f"{Path(ROAMFS).parent}:{env['PATH']}"
    transcript = lab.root / "transcript"  # not a pipe, which a stuck command would hold open
    with transcript.open("w") as output:
        shell = ["bash", "-c", script.replace(PORT_SHOWN, free_port)]
        streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
        subprocess.run(shell, cwd=lab.root, env=env, timeout=TIMEOUT_S, check=True, **streams)
    printed = transcript.read_text().replace(str(lab.root), HOME_SHOWN).replace(free_port, PORT_SHOWN)
    return re.findall(rf"(?s)(.*?){END_OF_STEP} (\d+)\n", printed)


def without_what_varies(output):
    for pattern, name in VARYING.items():
        output = re.sub(pattern, name, output)
    return output


def test_the_tutorial_prints_what_it_shows(lab):
    steps = steps_shown()
    results = run_in_one_shell([command for command, _ in steps], lab)
    assert steps
    for (command, shown), (printed, status) in zip(steps, results, strict=True):
        assert without_what_varies(printed) == without_what_varies(shown), command
        assert status == ("1" if shown.startswith("roamfs: ") else "0"), command
    assert not (lab.root / "tutorial").exists()
