"""What sysfs says about the battery and about sleeping disks, where it says anything."""

import contextlib
import time
from pathlib import Path
from typing import NamedTuple

from roamfs.storage.io import files

USUAL_WATTS = 5.0  # assumed for a whole laptop, unless its battery reports
_FRESH_S = 5


class Supply(NamedTuple):
    on_battery: bool = False
    watts: float = USUAL_WATTS


class PowerSupply:
    def __init__(self, sysfs: Path = Path("/sys")) -> None:
        self._sysfs = sysfs
        self._last = Supply()
        self._due_s = 0.0

    def now(self) -> Supply:
        if time.monotonic() >= self._due_s:
            self._last = self._read()
            self._due_s = time.monotonic() + _FRESH_S
        return self._last

    def is_suspended(self, block_device: str) -> bool | None:
        """None unless the kernel manages its power."""
        with contextlib.suppress(OSError):
            folder = (self._sysfs / "dev/block" / block_device).resolve()
            power = (folder.parent if files.exists(folder / "partition") else folder) / "device/power"
            if _text(power / "control") == "auto":
                return _text(power / "runtime_status") == "suspended"
        return None

    def _read(self) -> Supply:
        folder = self._sysfs / "class/power_supply"
        supplies = []
        with contextlib.suppress(OSError):  # mains is then assumed, which only sends changes sooner
            supplies = [folder / name for name in files.names_in(folder)]
        batteries = [s for s in supplies if _text(s / "type") == "Battery" and _text(s / "scope") != "Device"]
        draining = [battery for battery in batteries if _text(battery / "status") == "Discharging"]
        watts = sum(
            _number(one / "power_now") / 1e6 or _number(one / "current_now") * _number(one / "voltage_now") / 1e12
            for one in draining
        )
        return Supply(bool(draining), watts if 0.1 <= watts <= 1000 else USUAL_WATTS)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _number(path: Path) -> int:
    digits = _text(path).removeprefix("-")
    return int(digits) if digits.isdecimal() and len(digits) < 20 else 0
