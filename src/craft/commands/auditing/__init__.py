"""Measures what tokens were worth by re-rolling from them, and sets the methods' signals against that."""
