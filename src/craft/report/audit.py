"""The audit's page: each signal against each measured value."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from craft.report.charts import Chart
from craft.report.pages import write_table_page

_TRUTHS = {"measured_advantage": "measured advantage", "target": "the paper's target"}
_SIGNALS = {"credit": "credit", "advantage": "group advantage", "teacher_gap": "teacher gap"}


def write_audit(
    out: Path, title: str, table: Sequence[Sequence[str]], tokens: Sequence[Mapping[str, Any]]
) -> None:
    charts = []
    for truth, up in _TRUTHS.items():
        for signal, across in _SIGNALS.items():
            if tokens[0][signal] is not None:
                points = {"x": [row[signal] for row in tokens], "y": [row[truth] for row in tokens]}
                trace = points | {"mode": "markers", "name": "token", "opacity": 0.6}
                charts.append(Chart(across.capitalize(), f"against {up}", [trace], axes=(across, up)))
    write_table_page(out, title, table, charts, "Spearman correlation, with 95% bootstrap intervals")
