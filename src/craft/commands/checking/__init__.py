"""The work of `craft check`: whether a run will start, and a rehearsal of it."""
