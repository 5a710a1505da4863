"""From run folders to pages and tables."""

from craft.report.charts import Chart
from craft.report.pages import write_report, write_table_page

__all__ = ["Chart", "write_report", "write_table_page"]
