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
        """As much of it as the disk can spare."""
        with contextlib.suppress(OSError):
            held = self._file.stat().st_size if self._file.exists() else 0
            more = min(RESERVE_BYTES - held, self.free_bytes() - 3 * RESERVE_BYTES // 4)
            if more > 0:
                with self._file.open("ab") as file:
                    file.write(os.urandom(more))  # zeros may be compressed away
