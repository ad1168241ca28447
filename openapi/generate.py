"""Write openapi.json, widecov/typing.py and the manual's reference pages.

Tests hold these files to what this gives.
"""

import json
from pathlib import Path

from openapi.python_types import TYPING_FILE, typing_source
from widecov.api.application import create_app

if __name__ == "__main__":
    text = json.dumps(create_app().openapi(), indent=1, ensure_ascii=False)
    Path(__file__).with_name("openapi.json").write_text(text + "\n", encoding="utf-8")
    TYPING_FILE.write_text(typing_source(), encoding="utf-8")
    # Imported only now, since it reads the widecov.typing that was just written.
    from docs.tools.reference import write_reference

    write_reference()
