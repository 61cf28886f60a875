"""Finds the pages for one commit, and records those that it leaves free.

The free tree lists, under each commit's number, the pages that it gave up. They are used again once no reader and
neither head can lead to them.
"""

import itertools
from array import array

from roamfs.storage.io.plain_lmdb.errors import CorruptedError
from roamfs.storage.io.plain_lmdb.page_file import PageFile
from roamfs.storage.io.plain_lmdb.pages import HEADER_BYTES, HEADS, Head, Root
from roamfs.storage.io.plain_lmdb.tree import Commit, Tree

_NUMBER_BYTES = 8
_FOR_FREE_TREE = 16  # pages; more than a commit usually changes of it
_TRIES = 4
_LISTS_TO_SEARCH = 64  # for pages in a row; after that the file grows instead


class Space:
    def __init__(self, file: PageFile, head: Head, commit: Commit, oldest_read: int) -> None:
        self._head = head
        self._commit = commit
        self._oldest_read = oldest_read
        self._tree = Tree(file, head.end, head.free, commit, has_number_keys=True)
        self._usable: list[int] = []  # highest first, as they are stored
        self._last_taken = 0  # all lists up to this key have left the tree
        self._too_many_in_a_row = head.end
        self.end = head.end

    def take(self, pages: int) -> int:
        """The first of that many in a row."""
        lists = 1
        while pages < self._too_many_in_a_row:
            if number := self._take_usable(pages):
                return number
            if lists > _LISTS_TO_SEARCH or not self._take_lists(lists):
                self._too_many_in_a_row = pages
            lists *= 2
        return self._take_new(pages)

    def write(self) -> Root:
        """The free tree's own pages change what it must list, so this tries until the two agree."""
        while len(self._usable) < _FOR_FREE_TREE and self._take_lists(1):
            pass
        usable = self._usable
        end = self.end
        needs: list[int] = []
        keys: set[bytes] = set()
        for tries in itertools.count():
            self._usable = usable.copy()
            self.end = end
            # New pages change no list, so with them it must come to rest.
            numbers = [(tries < _TRIES and self._take_usable(pages)) or self._take_new(pages) for pages in needs]
            keys = self._record(keys)
            if needs == (needs := self._tree.needs()):
                break
        return self._tree.write(iter(numbers))

    def _record(self, earlier_keys: set[bytes]) -> set[bytes]:
        """What is still usable goes back a page's worth to a list, so that the next commit need not read it all."""
        in_page = (self._head.page_bytes - HEADER_BYTES) // _NUMBER_BYTES - 1
        step = max(in_page, -(-len(self._usable) // max(self._last_taken, 1)))
        lists = {
            _key(self._last_taken - index): self._usable[start : start + step]
            for index, start in enumerate(range(0, len(self._usable), step))
        }
        for key in sorted(earlier_keys - lists.keys()):
            self._tree.delete(key)
        for key, pages in lists.items():
            self._tree.put(key, _encode(pages))
        freed = self._commit.freed
        listed = 0
        while listed != len(freed):  # listing them may free more
            listed = len(freed)
            self._tree.put(_key(self._head.commit + 1), _encode(sorted(freed, reverse=True)))
        return set(lists)

    def _take_lists(self, most: int) -> bool:
        before = self._last_taken
        for _ in range(most):
            found = self._tree.at_or_after(b"")
            if not found:
                break
            leaf, at = found
            key = leaf.keys[at]
            commit = int.from_bytes(key, "big")
            if commit >= self._oldest_read:
                break
            if commit <= self._last_taken:
                raise CorruptedError("its lists of free pages are out of order")
            self._usable += self._decode(self._tree.value(leaf.items[at]))
            self._last_taken = commit
            self._tree.delete(key)
        self._usable.sort(reverse=True)
        if len(set(self._usable)) < len(self._usable):
            raise CorruptedError("a page is listed as free twice")
        return self._last_taken != before

    def _take_usable(self, pages: int) -> int:
        """0 if there are not that many in a row."""
        usable = self._usable
        for last in range(len(usable) - 1, pages - 2, -1):
            number = usable[last]
            first = last - pages + 1
            if usable[first] == number + pages - 1:
                del usable[first : last + 1]
                return number
        return 0

    def _take_new(self, pages: int) -> int:
        self.end += pages
        return self.end - pages

    def _decode(self, data: bytes) -> list[int]:
        if not data or len(data) % _NUMBER_BYTES:
            raise CorruptedError("a list of free pages has the wrong size")
        count, *pages = array("Q", data)
        del pages[count:]  # LMDB may leave room after them
        if len(pages) != count or (pages and not HEADS <= min(pages) <= max(pages) < self._head.end):
            raise CorruptedError("a list of free pages makes no sense")
        return pages


def _key(commit: int) -> bytes:
    return commit.to_bytes(_NUMBER_BYTES, "big")


def _encode(pages: list[int]) -> bytes:
    return array("Q", [len(pages), *pages]).tobytes()
