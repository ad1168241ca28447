"""Record a release, from a copy of it in FOLDER:

PYTHONPATH=FOLDER/app .venv/bin/python -m tests.compatibility.record COMMIT
"""

import json
import sys
import tempfile
from pathlib import Path

import widecov
from tests.compatibility.exchanges import replies
from tests.compatibility.surface import offered

if __name__ == "__main__":
    target = Path(__file__).with_name("releases") / sys.argv[1]
    target.mkdir()
    document = Path(widecov.__file__).parents[2] / "openapi" / "openapi.json"
    (target / "offered.txt").write_text(
        "\n".join(offered(json.loads(document.read_bytes()))) + "\n"
    )
    with tempfile.TemporaryDirectory() as folder:
        lines = [json.dumps(pair, separators=(",", ":")) for pair in replies(Path(folder)).items()]
    (target / "replies.jsonl").write_text("\n".join(lines) + "\n")
