"""Write openapi.json from the application. A test holds the file to what a server serves."""

import json
from pathlib import Path

from widecov.api.application import create_app

text = json.dumps(create_app().openapi(), indent=1, ensure_ascii=False)
Path(__file__).with_name("openapi.json").write_text(text + "\n", encoding="utf-8")
