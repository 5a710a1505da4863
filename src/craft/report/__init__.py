"""From run folders to pages and tables."""

from craft.report.pages import write_report

__all__ = ["write_report"]
