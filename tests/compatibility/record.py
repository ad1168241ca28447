"""Record a release, from a copy of it in FOLDER:

PYTHONPATH=FOLDER/app .venv/bin/python -m tests.compatibility.record COMMIT
"""

import json
import sys
import tempfile
from pathlib import Path

import widecov
from tests.compatibility import saved_models, stored_models
from tests.compatibility.exchanges import replies
from tests.compatibility.python_calls import results
from tests.compatibility.surface import offered
from tests.support.server import Server


def write_lines(path, cases):
    path.write_text("".join(json.dumps(x, separators=(",", ":")) + "\n" for x in cases.items()))


if __name__ == "__main__":
    target = Path(__file__).with_name("releases") / sys.argv[1]
    target.mkdir()
    document = Path(widecov.__file__).parents[2] / "openapi" / "openapi.json"
    (target / "offered.txt").write_text(
        "\n".join(offered(json.loads(document.read_bytes()))) + "\n"
    )
    with tempfile.TemporaryDirectory() as folder:
        with Server(Path(folder, "clients")) as server:
            called = results(server.url)
        write_lines(target / "replies.jsonl", replies(Path(folder)) | called)
        fitted, queued = stored_models.fill_store(Path(folder, "models"), target / "store.sql")
        write_lines(target / "models.jsonl", fitted)
        write_lines(target / "queued.jsonl", queued)
    write_lines(target / "saved.jsonl", saved_models.save_each(target))
