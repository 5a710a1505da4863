"""A config and a machine go in, and one frozen run comes out. Start reading at `resolve`."""

from craft.experiment.resolving import complete, read_parts, resolve, with_settings
from craft.experiment.value import Experiment

__all__ = ["Experiment", "complete", "read_parts", "resolve", "with_settings"]
