"""Tuning memory allocation in a server's or a worker's process, and ending with the parent."""

import ctypes
import io
import mmap
import multiprocessing
import os
import platform
import signal
import sys
import threading
from multiprocessing.connection import wait

# M_ARENA_MAX, M_MMAP_THRESHOLD and M_TRIM_THRESHOLD. With the last two, small work reuses the
# pages of the work before, up to 64 MiB of them, and a large array goes back to the system as soon
# as it is freed.
_MALLOC_SETTINGS = ((-8, 1), (-3, 2**22), (-1, 2**26))


def share_one_heap() -> None:
    """Make glibc's malloc use one heap for all threads, and return large blocks promptly.

    Memory freed into a thread's private heap is lost to other work, and unseen by the budget.
    """
    if platform.libc_ver()[0] == "glibc":
        for setting in _MALLOC_SETTINGS:
            ctypes.CDLL(None).mallopt(*setting)


def return_free_memory() -> None:
    """Give the system back the free pages inside glibc's heap, which large arrays cannot reuse."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def enlarge_buffer(small: io.BytesIO, size: int) -> io.BytesIO:
    """Move the content of `small`, which is closed, into a new buffer of `size` bytes.

    The unwritten part takes memory only as it is written. It asks for large pages, as numpy does,
    since faulting small ones in is four times as slow.
    """
    buffer = io.BytesIO(bytes(size))
    if sys.platform == "linux":
        with buffer.getbuffer() as view:
            start = ctypes.addressof(ctypes.c_char.from_buffer(view))
        skipped = -start % mmap.PAGESIZE
        place, length = ctypes.c_void_p(start + skipped), ctypes.c_size_t(size - skipped)
        ctypes.CDLL(None).madvise(place, length, mmap.MADV_HUGEPAGE)
    with small:
        buffer.write(small.getvalue())
    return buffer


def end_with_parent() -> None:
    """Have this process, if it is a child, terminate when its parent dies, even by SIGKILL."""
    if parent := multiprocessing.parent_process():

        def watch() -> None:
            wait([parent.sentinel])
            os.kill(os.getpid(), signal.SIGTERM)

        threading.Thread(target=watch, daemon=True).start()
