"""The main job, with no HTTP in it: options → clean data → fit → outputs."""
