"""The demo's small model, and the code that builds it."""
