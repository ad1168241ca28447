"""Space kept back on the store's disk, since even a deletion has to be written down."""

import contextlib
import os
import shutil
from pathlib import Path

# A deletion writes about a 400th of what it frees.
RESERVE_BYTES = 2**22


class DiskReserve:
    def __init__(self, folder: Path) -> None:
        self._file = folder / "reserve"

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._file.parent).free

    def use_if_needed(self) -> None:
        with contextlib.suppress(OSError):
            if self.free_bytes() < RESERVE_BYTES // 2:
                self._file.unlink()

    def restore(self) -> None:
        with contextlib.suppress(OSError):
            held = self._file.stat().st_size if self._file.exists() else 0
            if held < RESERVE_BYTES and self.free_bytes() >= 2 * RESERVE_BYTES:
                self._file.write_bytes(os.urandom(RESERVE_BYTES))  # zeros may be compressed away
