"""Lightning callbacks. Those named here are set in `configs/callbacks`."""

from craft.callbacks.checkpoints import Checkpoints
from craft.callbacks.progress import Progress
from craft.callbacks.records import RolloutRecords
from craft.callbacks.report import Report

__all__ = ["Checkpoints", "Progress", "Report", "RolloutRecords"]
