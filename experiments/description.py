"""Reads an experiment file. docs/experiments.md lists the keys."""

import functools
import math
import os
import random
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from roamfs.actors.client.config import config_file
from roamfs.actors.client.config.config_file import as_count, as_share, as_switch, as_text
from roamfs.experiments.engine.experiment import Row, grid
from roamfs.experiments.engine.snapshot import LARGEST_FILE_BYTES
from roamfs.experiments.workloads import builds, contention, stand_ins
from roamfs.storage import limits
from roamfs.storage.access.traces import MOST_STEPS, Step, read_trace
from roamfs.storage.errors import Invalid
from roamfs.storage.io.toml_files import TomlFile
from roamfs.storage.sizes import parse_rate, parse_size

STOCK: dict[str, Callable[[random.Random, float], list[Step]]] = {
    "grep": contention.grep,
    "read": contention.read,
    "write": contention.write,
    "compile": builds.compile_mfs,
    "andrew": builds.andrew,
    "daily-work": lambda rng, scale: stand_ins.daily_work(rng, round(10_000 * scale)),
    **{name: functools.partial(stand_ins.coda, name) for name in stand_ins.CODA},
}
MOST_SEEDS = 100
_MOST_POINTS = 10_000
_MOST_SIMULATED = 200
_MOST_LAPTOP_BYTES = 256 * limits.MIB
_NAME = re.compile("[A-Za-z0-9][A-Za-z0-9_-]{0,23}")
_Read = Callable[[Any], Any]


def _within(read: _Read, least: float, most: float, advice: str) -> _Read:
    def read_within(value: object) -> object:
        number = read(value)
        if number is None or not least <= number <= most:
            raise Invalid(f"{value!r} is out of range; give {advice}")
        return number

    return read_within


def _counted(most: int) -> _Read:
    return _within(as_count, 1, most, f"1 to {most:,}")


def _time_s(value: object) -> float:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?(ms|s|min|h)|0", str(value).strip().lower())
    if not match:
        raise Invalid(f'{value!r} is not a time; write it with its unit, like "60ms", "1.5s" or "2min"')
    return float(match[1] or 0) * {"ms": 0.001, "min": 60, "h": 3600}.get(match[2], 1)


def _name(value: object) -> str:
    if not _NAME.fullmatch(name := as_text(value)):
        raise Invalid(f"{value!r} is not a name; use up to 24 letters, digits, - and _")
    return name


def _setting(key: str, value: object) -> object:
    config_file.checked(key, value)
    return value


_SHARE = _within(as_share, 0, 1, "0% to 100%")
# Each key, with its reader and its default.
_LAPTOP: dict[str, tuple[_Read, object]] = {
    "count": (_counted(1000), 1),
    "workload": (list, ("random",)),  # read by `_Reader`, which knows the folder
    "folder": (_name, None),
    "operations": (_counted(MOST_STEPS), 200),
    "files": (_counted(100_000), 20),
    "file-size": (
        _within(lambda v: parse_size(str(v)), 32, LARGEST_FILE_BYTES // 2, "32 bytes to 128M"),
        16 * limits.KIB,
    ),
    "writes": (_SHARE, 0.2),
    "sharing": (_SHARE, 0.5),
    "pause": (_within(_time_s, 0.001, 3600, "1ms to 1h"), 1),
    "rate": (_within(lambda v: parse_rate(str(v)), 4 * limits.KIB, 100 * limits.GIB, "4K to 100G"), limits.MIB),
    "round-trip": (_within(_time_s, 0, 2, "0 to 2s"), 0.06),
    "half-duplex": (as_switch, False),
    "offline": (_within(as_share, 0, 0.9, "0% to 90%"), 0),
    "outage": (_within(_time_s, 0.1, 86_400, "100ms to 24h"), 30),
    **{key: (functools.partial(_setting, key), None) for key in config_file.SETTINGS if key != "name"},
}
_FLEET: dict[str, tuple[_Read, object]] = {
    "laptops": (_counted(1_000_000), None),
    "shards": (_counted(limits.SHARDS), 1),
    "seconds": (_counted(86_400), 60),
}
_KEYS = _LAPTOP | _FLEET


@dataclass(frozen=True)
class Description:
    title: str
    summary: str
    seeds: int | None
    common: Mapping[str, Any]
    kinds: Mapping[str, Mapping[str, Any]]  # of laptop
    sweep: Mapping[str, Mapping[object, Any]]  # by key or KIND.key: each value as written, and as read

    @property
    def is_fleet(self) -> bool:
        return "laptops" in self.common or "laptops" in self.sweep

    def points(self) -> list[Row]:
        return grid(**self.sweep)

    def at(self, point: Mapping[str, object]) -> dict[str, dict[str, Any]]:
        """Every value, for each kind of laptop. What names a kind wins over what does not."""
        swept = {key: self.sweep[key][written] for key, written in point.items()}
        usual = {
            key: value for key, (_, value) in _KEYS.items() if value is not None or key not in config_file.SETTINGS
        }
        return {
            kind: {
                **usual,
                **self.common,
                **swept,
                **own,
                **{k.removeprefix(f"{kind}."): v for k, v in swept.items() if "." in k},
            }
            for kind, own in self.kinds.items()
        }


def name_for(path: Path) -> str:
    return re.sub(r"[^\w-]+", "-", path.stem, flags=re.ASCII).strip("-")[:100] or "experiment"


def of_trace(path: Path) -> Description:
    steps = read_trace(path)
    rates = {rate: parse_size(rate) for rate in ("256K", "1M", "10M")}
    summary = f"A replay of {len(steps):,} steps on a 60 ms link, from an empty cache."
    sweep: dict[str, Any] = {"rate": rates, "prefetch": {"off": "off", "on": "on"}}
    return Description(
        title=path.name, summary=summary, seeds=1, common={"workload": (steps,)}, kinds={"laptop": {}}, sweep=sweep
    )


def read(path: Path) -> Description:
    return _Reader(TomlFile(path, "experiment file")).description()


class _Reader:
    def __init__(self, file: TomlFile) -> None:
        self._file = file
        self._top = file.known(file.top, ["title", "seeds", "laptop", "sweep", *_KEYS])
        self._trace = functools.cache(read_trace)

    def description(self) -> Description:
        top = self._top
        path = self._file.path
        if not top:
            raise Invalid(f"{path} sets nothing; docs/experiments.md lists the keys")
        if isinstance(top.get("laptops"), dict):
            raise self._file.mistake("a kind of laptop is headed [laptop.NAME], with no s", "laptops")
        common = {key: self._value(key, value, key) for key, value in top.items() if key in _KEYS}
        kinds = {self._at(_name, kind, "laptop", kind): self._kind(kind) for kind in self._table(top, "laptop")}
        title = self._at(as_text, top.get("title", path.stem), "title")
        seeds = self._at(_counted(MOST_SEEDS), top["seeds"], "seeds") if "seeds" in top else None
        kinds = kinds or {"laptop": {}}
        found = Description(
            title=title, summary=_summary(top), seeds=seeds, common=common, kinds=kinds, sweep=self._sweep(kinds)
        )
        self._check(found)
        return found

    def _kind(self, kind: str) -> dict[str, Any]:
        table = self._file.known(self._table(self._top["laptop"], kind), _LAPTOP, "laptop", kind)
        return {key: self._value(key, value, "laptop", kind, key) for key, value in table.items()}

    def _sweep(self, kinds: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[object, Any]]:
        flat: dict[str, Any] = {}
        for key, value in self._table(self._top, "sweep").items():
            flat |= (
                {f"{key}.{inner}": each for inner, each in value.items()} if isinstance(value, dict) else {key: value}
            )
        known = {f"{kind}.{key}".replace("_", "-"): f"{kind}.{key}" for kind in kinds for key in _LAPTOP}
        sweep = {}
        for spelt, values in self._file.known(flat, [*_KEYS, *known], "sweep").items():
            name = known.get(spelt, spelt)
            key = spelt.rpartition(".")[2]
            if not isinstance(values, list) or not values:
                raise self._file.mistake(f'{name}: give a list of values to try, like ["a", "b"]', "sweep", name)
            if name == key and all(key in own for own in kinds.values()):
                raise self._file.mistake(f"{key}: every kind of laptop sets its own; sweep KIND.{key}", "sweep", name)
            sweep[name] = {_label(value): self._value(key, value, "sweep", name) for value in values}
        return sweep

    def _check(self, found: Description) -> None:
        mistake = self._file.mistake
        if math.prod(map(len, found.sweep.values())) > _MOST_POINTS:
            raise mistake(f"the sweep has over {_MOST_POINTS:,} points; try fewer values", "sweep")
        if not found.is_fleet and (stray := next((k for k in _FLEET if k in found.common or k in found.sweep), None)):
            raise mistake(f"{stray} is for a fleet; set laptops too, or leave it out", stray)
        set_for_all = {*found.common, *found.sweep}
        for point in found.points():
            kinds = found.at(point)
            unused = {kind: _unused(values, is_fleet=found.is_fleet) for kind, values in kinds.items()}
            for kind, keys in unused.items():
                for key in keys:
                    is_own = key in found.kinds[kind] or f"{kind}.{key}" in found.sweep
                    is_for_none = key in set_for_all and all(key in other for other in unused.values())
                    if (is_own or is_for_none) and "workload" not in "".join(found.sweep):
                        raise mistake(f"{key} means nothing to {keys[key]}; leave it out", *[kind] * is_own, key)
            self._check_size(kinds, is_fleet=found.is_fleet)

    def _check_size(self, kinds: Mapping[str, Mapping[str, Any]], *, is_fleet: bool) -> None:
        mistake = self._file.mistake
        team = sum(values["count"] for values in kinds.values())
        names = [name for kind, values in kinds.items() for name in laptop_names(kind, values["count"])]
        if len(set(names)) < len(names):
            raise mistake("one kind has the name that a laptop of another gets; rename it", "laptop")
        if not is_fleet and team > _MOST_SIMULATED:
            raise mistake(f"virtual time takes up to {_MOST_SIMULATED} laptops; for more, set laptops", "count")
        for values in kinds.values() if is_fleet else ():
            if tuple(values["workload"]) != ("random",):
                raise mistake("a fleet has only the random workload; leave out workload, or laptops", "workload")
            if values["laptops"] < team:
                raise mistake(f"the kinds make a team of {team}; give at least that many laptops", "laptops")
            saves = values["writes"] * values["seconds"] / values["pause"]
            if (2 * values["files"] + saves) * values["file-size"] > _MOST_LAPTOP_BYTES:
                raise mistake(
                    "a laptop of a fleet may hold and write 256M; give it fewer or smaller files", "file-size"
                )

    def _table(self, holder: Mapping[str, Any], key: str) -> dict[str, Any]:
        table = holder.get(key, {})
        if not isinstance(table, dict):
            heading = "[sweep]" if key == "sweep" else "[laptop.NAME]"
            raise self._file.mistake(f"{key} is not a table; put its keys under a line {heading}", key)
        return table

    def _value(self, key: str, value: object, *where: str) -> Any:
        return self._at(self._workloads if key == "workload" else _KEYS[key][0], value, *where)

    def _at(self, read: _Read, value: object, *where: str) -> Any:
        try:
            return read(value)
        except Invalid as error:
            raise self._file.mistake(f"{where[-1]}: {error}", *where) from None

    def _workloads(self, value: object) -> list[str | Sequence[Step]]:
        found: list[str | Sequence[Step]] = []
        for name in map(as_text, value if isinstance(value, list) and 0 < len(value) <= 64 else [value]):
            if name.lower() not in ("random", *STOCK) and not re.search("[./]", name):
                raise Invalid(f"there is no workload {name!r}; use random, {', '.join(STOCK)}, or a trace's file")
            is_file = bool(re.search("[./]", name))
            found.append(self._trace(self._file.path.parent / os.path.expanduser(name)) if is_file else name.lower())  # noqa: PTH111
        return found


def laptop_names(kind: str, count: int) -> list[str]:
    return [kind] if count == 1 else [f"{kind}-{number + 1}" for number in range(count)]


def _unused(values: Mapping[str, Any], *, is_fleet: bool) -> dict[str, str]:
    """Keys that would have no effect, each with on what."""
    if is_fleet:
        return dict.fromkeys(("folder", "operations"), "a fleet")
    keys = ("operations", "files", "file-size", "writes", "sharing", "pause")
    return {} if "random" in values["workload"] else dict.fromkeys(keys, "any workload but random")


def _label(value: object) -> object:
    if isinstance(value, list):
        return " + ".join(map(str, value))
    if type(value) in (int, float):
        return value
    return str(value).lower() if isinstance(value, bool) else str(value).strip()


def _summary(table: Mapping[str, Any]) -> str:
    return "; ".join(
        f"{key}: ({_summary(value)})" if isinstance(value, dict) else f"{key} = {value}"
        for key, value in table.items()
        if key != "title"
    )
