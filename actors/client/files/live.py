"""Which files may be shared while they are open.

The start of a log is a true state of it, and the start of a rewritten document is not. So a file is shared only while
it has just grown, and there is a sign that it is a log.
"""

import stat

from roamfs.actors.client.config.options import Options
from roamfs.actors.client.config.patterns import Patterns
from roamfs.actors.client.files.open_file import OpenFile
from roamfs.storage.cache.view import View
from roamfs.storage.tree.rules import path_of


class LiveRule:
    def __init__(self, options: Options, view: View) -> None:
        self.is_on = options.live != "off"
        self._patterns = Patterns(options.live if self.is_on else ())
        self._view = view

    def is_log(self, file: OpenFile) -> bool:
        """By its name, even if it was emptied first, or by how it was opened, or by having been one so far."""
        if not (self.is_on and file.has_only_grown):
            return False
        is_added_to = file.appenders > 0 or file.has_stepped
        return (is_added_to and not file.is_replacing) or self.is_named_as_log(file)

    def is_named_as_log(self, file: OpenFile) -> bool:
        if file.node.mode & stat.S_IXUSR and file.place[1].endswith(b".out"):  # a compiler's, which may be running
            return False
        return self._patterns.match(path_of(self._view.peek, file.place))

    def is_new_and_growing(self, file: OpenFile) -> bool:
        """It counts as a log once it has been open for a while and is in no hurry, as a pid file or a job's output."""
        return self.is_on and file.was_empty and not file.was_patched and not file.is_replacing
