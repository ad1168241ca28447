"""The HTTP service. `application` assembles it, and `launch` runs it under uvicorn."""
