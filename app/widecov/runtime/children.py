"""Starting one of our modules in a Python process of its own."""

import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path


def start_module(
    module: str, *arguments: str, variables: Mapping[str, str] = {}, stderr: int = subprocess.PIPE
) -> subprocess.Popen[bytes]:
    """Run `module` in a new interpreter that finds packages where this one does.

    Its standard input and output are pipes, and its environment gains these `variables`.

    Raises:
        OSError: No interpreter can be started.
    """
    # An embedded or frozen interpreter would start its host over again.
    if "python" not in Path(sys.executable or "").name.lower() or hasattr(sys, "frozen"):
        raise OSError("this program has no Python interpreter to start")
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=stderr,
        env={**os.environ, **variables, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
    )
