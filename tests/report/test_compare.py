import csv
import html
import io
import math
import random
import re
from pathlib import Path

import pytest
from markdown_it import MarkdownIt
from scipy import stats

from craft.commands.compare import main
from craft.errors import CraftError
from craft.report.charts import overlay
from craft.report.comparison import estimate
from craft.report.runs import Run, find_runs
from craft.report.variants import group_runs

GRPO = {"choices.method": "grpo", "method._target_": "Grpo"}
CRAFT = {"method._target_": "Craft", "method.craft.orientation": "paper"}


@pytest.fixture
def printed(capsys, tmp_path):
    """What `craft compare` prints for every run made so far."""

    def run(*arguments):
        main([str(tmp_path), *map(str, arguments)])
        return capsys.readouterr()

    return run


@pytest.fixture
def labels(make_run, tmp_path):
    def of(*all_settings):
        for index, settings in enumerate(all_settings):
            make_run(str(index), seed=index, settings=settings)
        return [variant.label for variant in group_runs(find_runs([tmp_path]))]

    return of


def test_a_sweep_in_every_format(make_run, printed):
    for seed, final in enumerate([0.5, 0.6, 0.7]):
        make_run(f"sweep/{seed}", seed, CRAFT, final)
    make_run("sweep/10", 0, GRPO, 0.4)
    # The standard error is 0.1 / sqrt(3), and tables give 4.303 for two degrees of freedom.
    assert printed("--format", "markdown").out.splitlines()[:4] == [
        "| runs | seeds | val/success before training | val/success at the end |",
        "| --- | --: | --: | --: |",
        "| method=craft | 3 | 0.250 ± 0.000 | 0.600 ± 0.248 |",
        "| method=grpo | 1 | 0.250 | 0.400 |",
    ]
    assert re.search(r"method=craft +3 +0.250 ± 0.000 +0.600 ± 0.248", printed().out)
    _, craft, _, grpo = csv.DictReader(io.StringIO(printed("--format", "csv").out))
    assert [float(craft[name]) for name in ("step", "seeds", "mean", "low", "high")] == pytest.approx(
        [2, 3, 0.6, 0.3516, 0.8484], abs=1e-4
    )
    assert (grpo["mean"], grpo["low"], grpo["high"]) == ("0.4", "", "")


def test_intervals_equal_scipys():
    chance = random.Random(0)
    for count in range(2, 20):
        values = [chance.gauss(0, 10) for _ in range(count)]
        found = estimate([Run(Path(), {}, {"a": {3: value}}) for value in values], "a", 3)
        expected = stats.ttest_1samp(values, 0).confidence_interval()
        assert (found.mean - found.margin, found.mean + found.margin) == pytest.approx(expected)


def test_labels_leave_out_what_follows_from_a_choice(labels):
    assert labels(
        GRPO,
        {"choices.method": "skill_grpo", "evaluation.with_skills": True},
        CRAFT,
        CRAFT | {"method.craft.orientation": "advantage"},
        CRAFT | {"choices.ablation": "ood", "rollout.holdout": 0.3},
    ) == [
        "method=grpo",
        "method=skill_grpo",
        "method=craft method.craft.orientation=paper",
        "method=craft method.craft.orientation=advantage",
        "method=craft ablation=ood",
    ]


def test_a_learning_rate_that_changes_with_the_method_is_in_the_label(labels):
    assert labels(GRPO, CRAFT | {"update.lr": 0.001}) == [
        "method=grpo update.lr=1e-06",
        "method=craft update.lr=0.001",
    ]


def test_what_a_label_leaves_to_the_experiment_is_noted(labels, printed):
    other = {"choices.experiment": "big", "choices.model": "qwen", "update.lr": 0.1}
    assert labels({}, other) == ["experiment=demo", "experiment=big"]
    assert "the labels show: model, update.lr." in printed().out


def test_bookkeeping_does_not_split_seeds(labels, tmp_path):
    assert labels(
        *(
            {
                "ckpt_path": f"{seed}.ckpt",
                "logger.name": seed,
                "callbacks.checkpoints.every": seed,
                "sampler.seed": seed,
                "env.seed": 0,
                "callbacks.save.folder": str(tmp_path / str(seed) / "checkpoints"),
                "kl_weight": [1, 1.0][seed],
            }
            for seed in range(2)
        )
    ) == ["all runs"]


def test_runs_share_a_row_exactly_when_their_settings_are_equal():
    chance = random.Random(0)
    options = {f"choices.{name}": ["a", "b"] for name in ("experiment", "method", "env", "model")}
    options |= {"choices.ablation": [None, "a1"], "method.x": [1, 2, ...], "model.path": ["p", "q"]}
    options |= {"facts.nouns": ["spacy", "plain"], "prompt.template": ["a" + "\nb" * 50, "c" + "\nb" * 50]}
    for _ in range(200):
        varied = chance.sample(list(options), 3)
        drawn = [
            {key: chance.choice(values) if key in varied else values[0] for key, values in options.items()}
            for _ in range(8)
        ]
        runs = [
            Run(
                Path(),
                {key: value for key, value in settings.items() if value is not ...} | {"seed": seed},
                {},
            )
            for seed, settings in enumerate(drawn)
        ]
        label_of = {run.seed: variant.label for variant in group_runs(runs) for run in variant.runs}
        for i in range(8):
            assert [label_of[i] == label_of[j] for j in range(8)] == [drawn[i] == other for other in drawn]


def test_a_run_named_twice_counts_once(make_run, printed, tmp_path):
    run = make_run("a")
    (tmp_path / "latest").symlink_to(run)
    (tmp_path / "loop").symlink_to(tmp_path)
    assert "| all runs | 1 |" in printed(run, "--format", "markdown").out


def test_a_repeated_seed_is_refused(make_run, printed):
    make_run("a"), make_run("b", seed=1), make_run("c")
    with pytest.raises(CraftError, match=r"/a and .*/c have the same config and the same seed \(0\)"):
        printed()


def test_an_unfinished_run_is_left_out_and_named(make_run, printed):
    make_run("done")
    make_run("killed", seed=1, rows=[{"step": 0, "val/success": 0.75}, {"step": 1, "val/success": 0.0}])
    assert "| all runs | 1 | 0.250 | 0.750 |" in printed("--format", "markdown").out
    for text in (printed().out, printed("--format", "markdown").out, printed("--format", "csv").err):
        assert "killed has logged 1 of 2 steps" in text
    at_the_start = printed("--format", "markdown", "--step", 0).out
    assert "| all runs | 2 | 0.50 ± 3.18 |" in at_the_start
    assert "Unfinished, but counted" in at_the_start


def test_a_seed_without_a_value_shows_in_the_cell_and_leaves_a_gap_in_the_curve(make_run, printed, tmp_path):
    for seed, final in enumerate([0.5, math.nan, None]):
        make_run(str(seed), seed, final=final)
    assert "0.500 (1 of 3 seeds)" in printed().out
    curve = overlay(group_runs(find_runs([tmp_path])), "val/success").traces[-1]
    assert (curve["x"], curve["y"]) == ([0, 2], [0.25, None])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--metric", "val/sucess"], "No run has logged val/sucess.*: val/success"),
        (["--step", 1], "at step 1. The nearest step that has it is 0"),
        (["--step", 3], "No run has reached step 3"),
        (["no-such-folder"], "is not a folder"),
    ],
)
def test_a_bad_request_is_refused(make_run, printed, arguments, message):
    make_run()
    with pytest.raises(CraftError, match=message):
        printed(*arguments)


def test_a_folder_without_runs_is_refused(printed):
    with pytest.raises(CraftError, match="holds no run"):
        printed()


@pytest.mark.parametrize(
    "text", ["a|b", "<b>x</b> &amp;", "[red]x[/red](y)", "*a* _b_ `c` ~~d~~ e\\", ":smile:"]
)
def test_a_label_stays_text_in_markdown_and_the_terminal(make_run, printed, text):
    make_run("a", settings={"note": text})
    make_run("b", settings={"note": "plain"})
    rendered = MarkdownIt("js-default", {"html": True}).render(printed("--format", "markdown").out)
    assert html.unescape(re.search("<td>([^<]*)</td>", rendered)[1]) == f"note={text}"
    assert f"note={text}" in printed().out


def test_a_label_is_no_formula_in_a_spreadsheet(make_run, printed):
    make_run("a", settings={"=1+1": 1})
    make_run("b", settings={"=1+1": 2})
    assert next(csv.DictReader(io.StringIO(printed("--format", "csv").out)))["runs"] == "'=1+1=1"
