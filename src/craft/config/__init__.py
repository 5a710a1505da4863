"""Composing a config, and its schema."""

from craft.config.composing import CONFIG_DIR, build, compose, config_errors, flatten, read_settings

__all__ = ["CONFIG_DIR", "build", "compose", "config_errors", "flatten", "read_settings"]
