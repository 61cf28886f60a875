"""One B+ tree, as one transaction sees it. A page is copied before it is changed, and gets its number at the commit."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate

from roamfs.storage.io.plain_lmdb.errors import CorruptedError
from roamfs.storage.io.plain_lmdb.page_file import PageFile
from roamfs.storage.io.plain_lmdb.pages import HEADER_BYTES, NO_PAGE, Page, Root, Run, fits_in_leaf

Way = list[tuple[Page, int]]  # from the root down: each branch, and which of its children is next


@dataclass(slots=True)
class Commit:
    """What a transaction gives up, and what it will write."""

    freed: list[int] = field(default_factory=list)
    encoded: dict[int, bytes] = field(default_factory=dict)
    decoded: dict[int, Page] = field(default_factory=dict)


class Tree:
    def __init__(
        self,
        file: PageFile,
        end: int,
        root: Root,
        commit: Commit,
        *,
        has_number_keys: bool = False,
        has_tables: bool = False,
    ) -> None:
        self._file = file
        self._end = end
        self._commit = commit
        self._has_number_keys = has_number_keys
        self._has_tables = has_tables
        self._depth, self._branches, self._leaves, self._run_pages, self._entries, number = root
        self._top: Page | int = number
        self.changes = 0

    def root(self) -> Root:
        """Its page is only known once the tree is written."""
        number = self._top if isinstance(self._top, int) else NO_PAGE
        return Root(
            depth=self._depth,
            branch_pages=self._branches,
            leaf_pages=self._leaves,
            overflow_pages=self._run_pages,
            entries=self._entries,
            page=number,
        )

    def get(self, key: bytes) -> bytes | None:
        if not self._depth:
            return None
        page = self._page(self._top, self._depth)
        for height in range(self._depth - 1, 0, -1):
            page = self._page(page.items[bisect_right(page.keys, key) - 1], height)
        at = bisect_left(page.keys, key)
        return self.value(page.items[at]) if at < len(page.keys) and page.keys[at] == key else None

    def value(self, item: bytes | Run) -> bytes:
        if isinstance(item, bytes):
            return item
        return self._file.value(item, self._end) if item.number else item.data

    def at_or_after(self, key: bytes) -> tuple[Page, int] | None:
        return self._after(self._top, self._depth, key) if self._depth else None

    def before(self, key: bytes) -> tuple[Page, int] | None:
        return self._before(self._top, self._depth, key) if self._depth else None

    def put(self, key: bytes, value: bytes) -> None:
        if not self._depth:
            self._top = Page(True, [], []).measured()
            self._depth = 1
            self._leaves = 1
        way, leaf = self._way_to_change(key)
        at = bisect_left(leaf.keys, key)
        if at < len(leaf.keys) and leaf.keys[at] == key:
            self._remove(leaf, at)
        if fits_in_leaf(key, value, self._file.page_bytes):
            leaf.insert(at, key, value)
        else:
            run = Run(len(value), data=value)
            self._run_pages += run.pages(self._file.page_bytes)
            leaf.insert(at, key, run)
        self._entries += 1
        if leaf.used_bytes > self._file.page_bytes:
            is_last = all(index == len(page.keys) - 1 for page, index in (*way, (leaf, at)))
            self._balance(way, leaf, is_growing_at_end=is_last)

    def delete(self, key: bytes) -> bool:
        found = self.at_or_after(key)
        if not found or found[0].keys[found[1]] != key:
            return False
        way, leaf = self._way_to_change(key)
        at = bisect_left(leaf.keys, key)
        if leaf.keys[at : at + 1] != [key]:
            raise CorruptedError("a key is under the wrong branch")
        self._remove(leaf, at)
        self._balance(way, leaf)
        return True

    def clear(self) -> None:
        if self._depth:
            self._give_up(self._top, self._depth)
            self.changes += 1
        self._top = NO_PAGE
        self._depth = 0
        self._branches = 0
        self._leaves = 0
        self._run_pages = 0
        self._entries = 0

    def needs(self) -> list[int]:
        """How many pages in a row each unwritten part takes, in the order in which `write` numbers them."""
        return list(self._needs(self._top))

    def write(self, numbers: Iterator[int]) -> Root:
        self._top = self._write(self._top, numbers)
        return self.root()

    def _page(self, child: Page | int, height: int) -> Page:
        if isinstance(child, Page):
            return child
        page = self._file.page(child, self._end, has_number_keys=self._has_number_keys)
        if page.is_leaf != (height == 1):
            raise CorruptedError(f"page {child} is at the wrong depth")
        return page

    def _after(self, child: Page | int, height: int, key: bytes) -> tuple[Page, int] | None:
        page = self._page(child, height)
        if page.is_leaf:
            at = bisect_left(page.keys, key)
            return (page, at) if at < len(page.keys) else None
        for at in range(bisect_right(page.keys, key) - 1, len(page.keys)):
            if found := self._after(page.items[at], height - 1, key):
                return found
        return None

    def _before(self, child: Page | int, height: int, key: bytes) -> tuple[Page, int] | None:
        page = self._page(child, height)
        last = bisect_left(page.keys, key) - 1
        if page.is_leaf:
            return (page, last) if last >= 0 else None
        for at in range(last, -1, -1):
            if found := self._before(page.items[at], height - 1, key):
                return found
        return None

    def _to_change(self, child: Page | int, height: int) -> Page:
        if isinstance(child, Page):
            return child
        page = self._page(child, height).copy()
        self._commit.freed.append(child)
        return page

    def _way_to_change(self, key: bytes) -> tuple[Way, Page]:
        self.changes += 1
        way = []
        page = self._to_change(self._top, self._depth)
        self._top = page
        for height in range(self._depth - 1, 0, -1):
            at = bisect_right(page.keys, key) - 1
            way.append((page, at))
            page.items[at] = self._to_change(page.items[at], height)
            page = page.items[at]
        return way, page

    def _remove(self, leaf: Page, at: int) -> None:
        self._give_up_value(leaf.items[at])
        leaf.remove(at)
        self._entries -= 1

    def _give_up_value(self, item: bytes | Run) -> None:
        if isinstance(item, Run) and item.number:
            pages = self._file.pages_of(item, self._end)
            self._commit.freed += pages
            self._run_pages -= len(pages)
        elif isinstance(item, Run):
            self._run_pages -= item.pages(self._file.page_bytes)

    def _give_up(self, child: Page | int, height: int) -> None:
        if height > 1:
            for item in self._page(child, height).items:
                self._give_up(item, height - 1)
        elif self._run_pages:
            for item in self._page(child, height).items:
                self._give_up_value(item)
        if isinstance(child, int):
            self._commit.freed.append(child)

    def _balance(self, way: Way, page: Page, *, is_growing_at_end: bool = False) -> None:
        """Afterwards every page fits, no leaf is empty, and every branch has two children, as LMDB insists."""
        page_bytes = self._file.page_bytes
        for height, (parent, index) in enumerate(reversed(way), 1):
            at = index
            is_thin = page.used_bytes < page_bytes // 4 or (not page.is_leaf and len(page.keys) < 2)
            if is_thin and len(parent.keys) > 1:
                at = max(index - 1, 0)
                page = self._join(parent, at, height)
            if page.used_bytes > page_bytes:
                self._split(parent, at, only_last=is_growing_at_end and page.is_leaf)
            elif not page.keys:  # LMDB lets a branch of the free tree have a single child
                parent.remove(at)
                self._count(page, -1)
            page = parent
        if page.used_bytes > page_bytes:
            self._top = Page(False, [b""], [page]).measured()
            self._depth += 1
            self._branches += 1
            self._split(self._top, 0, only_last=is_growing_at_end and page.is_leaf)
        elif not page.keys:
            self._count(page, -1)
            self._top = NO_PAGE
            self._depth = 0
        elif not page.is_leaf and len(page.keys) == 1:
            self._top = page.items[0]
            self._depth -= 1
            self._branches -= 1

    def _join(self, parent: Page, at: int, height: int) -> Page:
        """That child takes in the next one."""
        left, right = (self._to_change(child, height) for child in parent.items[at : at + 2])
        if right.keys and left.keys and not right.is_leaf:
            right.keys[0] = parent.keys[at + 1]
        left.keys += right.keys
        left.items += right.items
        parent.items[at] = left.measured()
        parent.remove(at + 1)
        self._count(right, -1)
        return left

    def _split(self, parent: Page, at: int, *, only_last: bool) -> None:
        """In halves, except that keys that come in order leave full pages behind them."""
        left: Page = parent.items[at]
        ends = list(accumulate(map(left.node_bytes, left.keys, left.items)))
        most = bisect_right(ends, self._file.page_bytes - HEADER_BYTES)
        kept = most if only_last else min(bisect_left(ends, ends[-1] // 2) + 1, most)
        if not left.is_leaf:
            kept = min(max(kept, 2), len(ends) - 2)
        right = Page(left.is_leaf, left.keys[kept:], left.items[kept:])
        del left.keys[kept:], left.items[kept:]
        parent.insert(at + 1, right.keys[0], right)
        if not right.is_leaf:
            right.keys[0] = b""
        left.measured()
        self._count(right.measured(), 1)

    def _count(self, page: Page, change: int) -> None:
        if page.is_leaf:
            self._leaves += change
        else:
            self._branches += change

    def _needs(self, child: Page | int) -> Iterator[int]:
        if isinstance(child, Page):
            for item in child.items:
                if isinstance(item, Page):
                    yield from self._needs(item)
                elif isinstance(item, Run) and not item.number:
                    yield item.pages(self._file.page_bytes)
            yield 1

    def _write(self, child: Page | int, numbers: Iterator[int]) -> int:
        if isinstance(child, int):
            return child
        page_bytes = self._file.page_bytes
        for at, item in enumerate(child.items):
            if isinstance(item, Page):
                child.items[at] = self._write(item, numbers)
            elif isinstance(item, Run) and not item.number:
                item.number = next(numbers)
                self._commit.encoded[item.number] = item.encode(page_bytes)
                item.data = b""
        number = next(numbers)
        self._commit.decoded[number] = child
        self._commit.encoded[number] = child.encode(
            number, page_bytes, has_number_keys=self._has_number_keys, has_tables=self._has_tables
        )
        return number
