"""Whether a run will fit and start, before any weights load."""
