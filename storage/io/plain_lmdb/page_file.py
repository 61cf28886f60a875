"""The database's file. It is read with system calls, so that a failing disk gives an error and not SIGBUS."""

import contextlib
import mmap
import os
from collections import OrderedDict
from collections.abc import Mapping

from roamfs.storage.io.plain_lmdb.errors import CorruptedError, InvalidError, PageNotFoundError, system_calls
from roamfs.storage.io.plain_lmdb.pages import HEAD_BYTES, HEADER_BYTES, HEADS, LARGEST_PAGE_BYTES, Head, Page, Run

_CACHED_BYTES = 2 << 20  # of the file; decoded, they take about four times that
_STEP_BYTES = 1 << 20


class PageFile:
    def __init__(self, path: bytes, mode: int, *, readonly: bool) -> None:
        self._cache: OrderedDict[int, Page] = OrderedDict()
        self._fd = os.open(path, os.O_RDONLY if readonly else os.O_RDWR | os.O_CREAT, mode)
        try:
            if not readonly and not os.fstat(self._fd).st_size:
                _write(self._fd, _both_heads(Head(min(mmap.PAGESIZE, LARGEST_PAGE_BYTES))), 0)
            self.page_bytes = Head.decode(os.pread(self._fd, HEAD_BYTES, 0)).page_bytes
        except BaseException:
            self.close()
            raise

    def head(self) -> Head:
        seen: list[bytes] = []
        with system_calls():
            # Twice, because another process may be in the middle of writing one.
            while seen != (now := [os.pread(self._fd, HEAD_BYTES, at * self.page_bytes) for at in range(HEADS)]):
                seen = now
        head = max(map(Head.decode, seen), key=lambda head: head.commit)
        if head.page_bytes != self.page_bytes:
            raise InvalidError("its heads disagree")
        return head

    def page(self, number: int, end: int, *, has_number_keys: bool) -> Page:
        page = self._cache.pop(number, None)  # and put back last; each step is safe between threads
        if page is None:
            page = Page.decode(self._read(number, self.page_bytes, end), number, has_number_keys=has_number_keys)
            self._make_room()
        self._cache[number] = page
        return page

    def value(self, run: Run, end: int) -> bytes:
        data = self._read(run.number, HEADER_BYTES + run.size_bytes, end)
        run.pages_by(data, self.page_bytes)
        return data[HEADER_BYTES:]

    def pages_of(self, run: Run, end: int) -> range:
        pages = run.pages_by(self._read(run.number, HEADER_BYTES, end), self.page_bytes)
        if run.number + pages > end:
            raise CorruptedError(f"the value at page {run.number} goes past the end")
        return range(run.number, run.number + pages)

    def write_pages(self, encoded: Mapping[int, bytes], decoded: Mapping[int, Page]) -> None:
        """Durably. No head leads to these pages yet, so a failure here changes nothing."""
        with system_calls():
            gathered = bytearray()
            start = 0
            for number in sorted(encoded):
                self._cache.pop(number, None)
                if start + len(gathered) != number * self.page_bytes or len(gathered) >= _STEP_BYTES:
                    _write(self._fd, gathered, start)
                    gathered = bytearray()
                    start = number * self.page_bytes
                gathered += encoded[number]
            _write(self._fd, gathered, start)
            os.fdatasync(self._fd)
        for number, page in decoded.items():
            self._make_room()
            self._cache[number] = page

    def write_head(self, head: Head) -> None:
        """Over the older of the two, and within one sector."""
        number = head.commit % HEADS
        with system_calls():
            _write(self._fd, head.encode(number), number * self.page_bytes)
            os.fdatasync(self._fd)

    def copy_to(self, fd: int, head: Head) -> None:
        end_bytes = head.end * self.page_bytes
        with system_calls(), open(fd, "wb", closefd=False) as copy:
            copy.write(_both_heads(head))
            for offset in range(HEADS * self.page_bytes, end_bytes, _STEP_BYTES):
                size_bytes = min(_STEP_BYTES, end_bytes - offset)
                # LMDB may leave free pages at the end unwritten.
                copy.write(os.pread(self._fd, size_bytes, offset).ljust(size_bytes, b"\0"))

    def forget(self) -> None:
        self._cache.clear()

    def close(self) -> None:
        self.forget()
        if self._fd >= 0:
            os.close(self._fd)
        self._fd = -1

    def _read(self, number: int, size_bytes: int, end: int) -> bytes:
        offset = number * self.page_bytes
        if number < HEADS or offset + size_bytes > end * self.page_bytes:
            raise PageNotFoundError(f"it has no page {number}")
        with system_calls():
            data = os.pread(self._fd, size_bytes, offset)
        if len(data) < size_bytes:
            raise CorruptedError("it is cut short")
        return data

    def _make_room(self) -> None:
        if len(self._cache) * self.page_bytes >= _CACHED_BYTES:
            with contextlib.suppress(KeyError):  # another thread has just emptied it
                self._cache.popitem(last=False)


def _both_heads(head: Head) -> bytes:
    """For a file that has no earlier commit to go back to."""
    earlier = head._replace(commit=max(head.commit - 1, 0))
    heads = (earlier, head) if head.commit % HEADS else (head, earlier)
    return b"".join(one.encode(number).ljust(head.page_bytes, b"\0") for number, one in enumerate(heads))


def _write(fd: int, data: bytes | bytearray, offset: int) -> None:
    done = 0
    while done < len(data):
        done += os.pwrite(fd, memoryview(data)[done:], offset + done)
