"""Self-contained HTML: scripts, styles and data are inside the file."""

import base64
import hashlib
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from craft.errors import CraftError
from craft.files.secrets import conceal
from craft.files.text import write_text
from craft.report import tables
from craft.report.charts import Chart, overlay, plotly_script, run_charts
from craft.report.comparison import Comparison
from craft.report.headline import SUCCESS
from craft.report.rollouts import sample_groups
from craft.report.runs import Run, load_run, spell
from craft.report.variants import differing_keys
from craft.runs.findings import read_findings

_ASSETS = Path(__file__).with_name("assets")


def write_report(run_dir: Path, out: Path | None = None) -> Path:
    """Write what the run has logged so far to `out`, by default `run_dir/report.html`. Returns the path."""
    run = load_run(run_dir)
    out = out or run_dir / "report.html"
    own_metrics = {key.split(".")[1] for key in run.settings if key.startswith("metrics.")}
    _write_page(
        out,
        "report.html",
        run_charts(run.metrics, run.headline, sorted(own_metrics)),
        scripts=["viewer.js"],
        title=run_dir.resolve().name,
        run=run,
        findings=[conceal(str(finding)) for finding in read_findings(run_dir)],
        choices=_choices(run),
        figures=_headline_figures(run),
        not_finite=[
            name for name, series in run.metrics.items() if not all(map(math.isfinite, series.values()))
        ],
        sample=sample_groups(run_dir / "rollouts"),
    )
    return out


def _choices(run: Run) -> dict[str, object]:
    """The model goes by its folder's or its hub name, as `model.path` may have replaced the group's."""
    chosen = {
        key.removeprefix("choices."): value
        for key, value in run.settings.items()
        if key.startswith("choices.") and value is not None
    }
    if (path := str(run.settings.get("model.path", ""))) and not path.endswith("demo/model"):
        chosen["model"] = "/".join(path.split("/")[-2:])
    return chosen


def write_comparison(comparison: Comparison, out: Path) -> None:
    variants = comparison.variants
    metrics = dict.fromkeys(column.metric for column in comparison.columns)
    _write_page(
        out,
        "compare.html",
        [overlay(variants, metric) for metric in metrics],
        scripts=[],
        title=", ".join(metrics),
        variants=variants,
        keys=differing_keys(variants),
        command="compare",
        tables=tables.cells(comparison),
        notes=comparison.notes,
    )


def write_table_page(
    out: Path,
    title: str,
    rows: Sequence[Sequence[str]],
    charts: Sequence[Chart],
    caption: str = "",
    notes: Sequence[str] = (),
) -> None:
    """Warnings, a table whose first row is its header, and charts."""
    table = tables.Cells(rows, caption)
    _write_page(out, "tables.html", charts, scripts=[], title=title, command="", tables=[table], notes=notes)


def _write_page(
    out: Path, template: str, charts: Sequence[Chart], scripts: list[str], **values: object
) -> None:
    if out.suffix.lower() not in (".html", ".htm"):
        raise CraftError(f"Will not write a page to {out}: name a file that ends in .html.")
    plotly = plotly_script()
    code = [plotly, *((_ASSETS / name).read_text("utf-8") for name in ["charts.js", *scripts])]
    # The page's policy lets these scripts run and no other, and forbids every request.
    hashes = [base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in code]
    environment = Environment(
        loader=FileSystemLoader(_ASSETS), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["setting"] = spell
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page = environment.get_template(template).render(
        charts=[asdict(chart) for chart in charts if plotly], scripts=code, hashes=hashes, **values
    )
    write_text(out, page)


def _headline_figures(run: Run) -> list[tuple[str, str, str]]:
    """Name, value and a line of detail."""
    figures = []
    headline = run.headline
    series = run.metrics.get(headline.metric, {})
    for step in sorted({0, max(series, default=0)} & series.keys()):
        success, low, high, tasks = (
            run.value(f"val/{name}", step) for name in ("success", "success_low", "success_high", "tasks")
        )
        detail = [] if headline == SUCCESS or success is None else [f"success {success:.1%}"]
        detail += [] if low is None or high is None else [f"95% interval {low:.1%} to {high:.1%}"]
        detail += [] if tasks is None else [f"{tasks:,.0f} tasks"]
        name = f"{headline.label.capitalize()} {f'at step {step}' if step else 'before training'}"
        figures.append((name, headline.show(series[step]), ", ".join(detail)))
    if times := run.metrics.get("time/step"):
        total = sum(times.values())
        unit, seconds = ("h", 3600) if total >= 7200 else ("min", 60) if total >= 120 else ("s", 1)
        figures.append(
            ("Time in steps", f"{total / seconds:.1f} {unit}", f"{total / len(times):,.1f} s a step")
        )
    return figures
