"""Setting up a process that is ours alone: a server's, or a worker's."""

import ctypes
import multiprocessing
import os
import platform
import signal
import threading
from multiprocessing.connection import wait

# M_ARENA_MAX, M_MMAP_THRESHOLD and M_TRIM_THRESHOLD. With the last two, small work reuses the
# pages of the work before, and a large array goes back to the system as soon as it is freed.
_MALLOC_SETTINGS = ((-8, 1), (-3, 2**22), (-1, 2**25))


def share_one_heap() -> None:
    """Memory freed into a private heap is lost to other work, and unseen by the budget."""
    if platform.libc_ver()[0] == "glibc":
        for setting in _MALLOC_SETTINGS:
            ctypes.CDLL(None).mallopt(*setting)


def end_with_parent() -> None:
    """Have this process, if it is a child, terminate when its parent dies, even by SIGKILL."""
    if parent := multiprocessing.parent_process():

        def watch() -> None:
            wait([parent.sentinel])
            os.kill(os.getpid(), signal.SIGTERM)

        threading.Thread(target=watch, daemon=True).start()
