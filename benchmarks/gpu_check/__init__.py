"""The work of `make gpu-check`. parts.py lists what is checked, and says how to add to it."""
