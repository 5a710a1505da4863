"""Charts as plain Plotly traces. assets/charts.js draws them."""

import html
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from craft.report.comparison import estimate
from craft.report.headline import SUCCESS, Headline
from craft.report.metrics import Series
from craft.report.variants import Variant

log = logging.getLogger(__name__)

Trace = dict[str, Any]

_COLOURS = (
    "#2563eb", "#ea580c", "#059669", "#9333ea", "#db2777",
    "#0891b2", "#ca8a04", "#64748b", "#65a30d", "#92400e",
)  # fmt: skip
_DASHES = ("solid", "dash", "dot", "dashdot")
_PHASES = ("rollout", "old", "teacher", "reference", "credit", "update", "sync")
_SINGLE_CURVES = {
    "credit/rho": ("Active credit \N{GREEK SMALL LETTER RHO}", "share of tokens"),
    "controller/lambda": ("Credit weight λ", "as used"),
    "controller/mu": ("KL weight μ", "as used"),
    "credit/sign_agreement": ("Sign agreement", "credit, advantage"),
    "loss/distill": ("Distillation loss", "divergence from the teacher, times trust"),
    "hinted/episodes": ("Episodes with a hint", "in a step"),
    "loss/imitation": ("Imitation loss", "nats a token, times the weight"),
    "train/valid_actions": ("Valid actions", "share of turns"),
    "policy/kl": ("KL", "to the initial policy"),
    "policy/entropy": ("Entropy", "nats a token"),
    "sampler/logp_gap": ("Sampler gap", "log p, against the trainer"),
}


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    traces: list[Trace]
    wide: bool = False
    percent: bool = False
    axes: tuple[str, str] | None = None
    """The titles of x and y, where x is not the step."""


def _line(name: str, series: Series, index: int = 0, faint: bool = False) -> Trace:
    """A value that is not finite leaves a gap."""
    return {
        "name": html.escape(name, quote=False),  # Plotly reads tags in names
        "legendgroup": str(index),
        "x": list(series),
        "y": [value if math.isfinite(value) else None for value in series.values()],
        "mode": "lines+markers" if (len(series) <= 25 and not faint) or len(series) == 1 else "lines",
        "marker": {"size": 4},
        "cliponaxis": False,
        "opacity": 0.55 if faint else 1,
        "line": {
            "color": _COLOURS[index % len(_COLOURS)],
            "dash": _DASHES[index // len(_COLOURS) % len(_DASHES)],
            "width": 1.2 if faint else 2,
        },
    }


def _band(low: Series, high: Series, index: int = 0) -> list[Trace]:
    steps = [step for step in low if math.isfinite(low[step] + high.get(step, math.nan))]
    outline = {
        "x": steps + steps[::-1],
        "y": [low[step] for step in steps] + [high[step] for step in reversed(steps)],
        "fill": "toself",
        "fillcolor": _COLOURS[index % len(_COLOURS)],
        "opacity": 0.13,
        "mode": "none",
        "hoverinfo": "skip",
        "showlegend": False,
        "legendgroup": str(index),
    }
    return [outline] if steps else []


def run_charts(
    metrics: dict[str, Series], headline: Headline = SUCCESS, own: Sequence[str] = ()
) -> list[Chart]:
    """The charts that this run has values for, the headline's first. `own` names the user's metrics."""

    def lines(names: dict[str, str], faint: Sequence[str] = ()) -> list[Trace]:
        return [
            _line(label, metrics[name], index, faint=name in faint)
            for index, (name, label) in enumerate(names.items())
            if name in metrics
        ]

    def under(prefix: str) -> list[Trace]:
        return lines({name: name.removeprefix(prefix) for name in sorted(metrics) if name.startswith(prefix)})

    def outcome(name: str) -> list[Trace]:
        labels = {
            f"val/{name}": "evaluation",
            f"train/{name}": "training",
            f"hinted/{name}": "training, with a hint",
            f"val_with_skills/{name}": "with skills",
            f"val/{name}_seen": "seen templates",
            f"val/{name}_held_out": "held-out templates",
        }
        return lines(labels, faint=[f"train/{name}", f"hinted/{name}"])

    def of_user(name: str) -> list[Trace]:
        return lines({key: key for key in sorted(metrics) if key.split("/")[1:2] == [name]})

    interval = _band(metrics.get("val/success_low", {}), metrics.get("val/success_high", {}))
    band = "the band is the evaluation's 95% interval" if interval else "share of episodes"
    macro = outcome("success_macro") if headline.name == "success_macro" else []
    outcomes = {
        "success": Chart("Success", band, interval + outcome("success"), wide=True, percent=True),
        "success_macro": Chart("Macro success", "mean over task types", macro, wide=True, percent=True),
        "kinds": Chart(
            "Success by task type", "in evaluation", under("val/success/"), wide=True, percent=True
        ),
        "score": Chart("Score", "mean partial score", outcome("score"), wide=True, percent=True),
        "reward": Chart("Reward", "mean over episodes", outcome("reward"), wide=headline.name == "reward"),
    }
    trust = "low: no sign that this task type's skill file helps"
    charts = [
        outcomes.pop(headline.name),
        *outcomes.values(),
        *(Chart(name, "your own metric", of_user(name)) for name in own),
        Chart("Reward by function", "mean in training", under("train/reward/"), wide=True),
        Chart("Reward by function", "mean in evaluation", under("val/reward/"), wide=True),
        Chart("Trust in the teacher, by skill", trust, under("teacher/trust/"), wide=True, percent=True),
        *(Chart(*words, lines({name: name})) for name, words in _SINGLE_CURVES.items()),
        Chart("Time by phase", "seconds a step", _time_by_phase(metrics), wide=True),
    ]
    return [chart for chart in charts if chart.traces]


def overlay(variants: Sequence[Variant], metric: str) -> Chart:
    """A point needs all of its variant's seeds, or the curve would jump where one drops out."""
    bands, lines = [], []
    for index, variant in enumerate(variants):
        mean, low, high = {}, {}, {}
        for step in sorted({step for run in variant.runs for step in run.metrics.get(metric, {})}):
            value = estimate(variant.runs, metric, step)
            mean[step] = math.nan
            if value.mean is not None and value.seeds == len(variant.runs):
                mean[step] = value.mean
                if value.margin is not None:
                    low[step], high[step] = value.mean - value.margin, value.mean + value.margin
        bands += _band(low, high, index)
        lines += [_line(variant.label, mean, index)] if mean else []
    caption = "mean over seeds and its 95% t-interval, at the steps where every seed has a value"
    return Chart(metric, caption, bands + lines, wide=True)


def _time_by_phase(metrics: dict[str, Series]) -> list[Trace]:
    """Bars as high as `time/step`: what no phase accounts for is shown as `other`."""
    phases = {phase: metrics[f"time/{phase}"] for phase in _PHASES if f"time/{phase}" in metrics}
    if waits := metrics.get("time/wait"):  # The rest of a rollout that is played ahead is beside the update.
        phases["rollout"] = {**phases.get("rollout", {}), **waits}
    if total := metrics.get("time/step"):
        phases["other"] = {
            step: max(seconds - sum(series.get(step, 0.0) for series in phases.values()), 0.0)
            for step, seconds in total.items()
        }
    bars = []
    for phase, series in phases.items():
        trace = _line(phase, series, (*_PHASES, "other").index(phase))
        marker = {"color": trace["line"]["color"], "line": {"width": 0}}
        bars.append({"type": "bar", "marker": marker} | {key: trace[key] for key in ("name", "x", "y")})
    return bars


def plotly_script() -> str:
    """Empty without plotly. A run's last act is its report, so that must not fail for want of charts."""
    try:
        from plotly.offline import get_plotlyjs
    except ImportError:
        log.warning("The page has no charts. Run `pip install plotly`, and then write it again.")
        return ""
    return get_plotlyjs()
