"""`roamfs device`."""

from pathlib import Path

import click

from roamfs.ops.cli import flags
from roamfs.ops.commands import device as device_commands

commands = click.Group()
_folder = click.argument("folder", metavar="DIR", type=flags.DEVICE)


@commands.group()
def device() -> None:
    """Use a second disk or a USB stick as a cache, which can travel."""


@device.command()
@flags.mount
@_folder
@click.option("--size", type=flags.SIZE, help="The most space to use.  [default: half of what is free]")
@click.option(
    "--profile",
    type=flags.PROFILE,
    default="flash",
    show_default=True,
    help="Its speed and energy: flash, disk, or a TOML file.",
)
@click.option(
    "--max-delay", type=flags.SECONDS, default=30, show_default=True, help="The longest that a write is held back."
)
@click.option("--encrypt", is_flag=True, help="Let only laptops of this volume read it.")
def add(point: Path, folder: Path, size: int | None, profile: str, max_delay: float, encrypt: bool) -> None:
    """Make a folder a device of this volume, and attach it. Its other files are left alone."""
    device_commands.add(point, folder, size, profile, max_delay, encrypt=encrypt)


@device.command()
@flags.mount
@_folder
def attach(point: Path, folder: Path) -> None:
    """Start using a device of this volume, now and at later mounts."""
    device_commands.attach(point, folder)


@device.command()
@flags.mount
@_folder
@click.option("--quick", is_flag=True, help="Do not first bring what is pinned to it up to date.")
def detach(point: Path, folder: Path, quick: bool) -> None:
    """Finish writing to a device, so that it can be removed.

    Exits 1 if what is pinned to it could not be brought up to date.
    """
    device_commands.detach(point, folder, quick=quick)


@device.command()
@flags.optional_mount
@click.argument("folder", metavar="[DIR]", type=flags.DEVICE, required=False)
def flush(point: Path, folder: Path | None) -> None:
    """Write out what is queued for one device, or for all."""
    device_commands.flush(point, folder)


@device.command("list")
@flags.optional_mount
@flags.as_json
def list_devices(point: Path, as_json: bool) -> None:
    """List this mount's devices."""
    device_commands.list_devices(point, as_json=as_json)
