"""How a backup or a recovery reports its progress."""

import contextlib
from collections.abc import Callable

from roamfs.storage.maintenance.fsck import Report
from roamfs.storage.maintenance.replica import Copied


class ProgressListener:
    """Is told how the work goes. This one ignores it all."""

    def step(self, description: str) -> contextlib.AbstractContextManager[Callable[[int], None]]:
        """Entered for each long step. What it gives is called with the size of each piece that the step copies."""
        return contextlib.nullcontext(lambda size_bytes: None)

    def backed_up(self, name: str, size_bytes: int, copied: Copied) -> None:
        """A volume is in the backup. `size_bytes` is how much had to be copied."""

    def failed(self, name: str, error: OSError) -> None:
        """A volume's backup is left as it was."""

    def checked(self, name: str, report: Report) -> None:
        """A volume has been copied out of the backup and checked, but is not in use yet."""
