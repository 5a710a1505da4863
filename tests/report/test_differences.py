"""Differences between configurations, against SciPy and against draws whose truth is known."""

import csv
import io
import json
import shutil

import numpy as np
import pytest
import yaml
from omegaconf import OmegaConf
from scipy import stats
from support import ROOT

from craft.commands.compare import main
from craft.config import compose
from craft.errors import CraftError
from craft.report.comparison import compare
from craft.report.differences import paired
from craft.report.runs import find_runs


@pytest.fixture
def side(make_run):
    """Writes a run for each seed's row of `successes`, and its outcomes unless `stored` is false."""

    def make(method, successes, stored=True, first_seed=0, first_task=0):
        for seed, row in enumerate(successes, first_seed):
            folder = make_run(f"{method}/{seed}", seed, {"choices.method": method}, float(np.mean(row)))
            ids = [f"t{n}" for n in range(first_task, first_task + len(row))]
            order = np.random.default_rng(seed + len(method)).permutation(len(row))
            columns = {"task_id": ids, "kind": [""] * len(row), "success": list(map(int, row))}
            if stored:
                (folder / "evaluations").mkdir()
                shuffled = {name: [column[at] for at in order] for name, column in columns.items()}
                (folder / "evaluations/step_000002.json").write_text(
                    json.dumps({"version": 1, "val": shuffled})
                )

    return make


@pytest.fixture
def gap(tmp_path):
    return lambda: compare(find_runs([tmp_path]), [], None).differences[0][2]


def draws(seeds, seed):
    return np.random.default_rng(seed).random((seeds, 40)) < 0.5


def interval(found):
    return pytest.approx((found.mean - found.margin, found.mean + found.margin))


def test_one_seed_is_a_paired_t_test_over_tasks(side, gap):
    first, second = draws(1, 0), draws(1, 1)
    side("a", first), side("bb", second)
    assert tuple(stats.ttest_rel(second[0] * 1, first[0] * 1).confidence_interval()) == interval(gap())
    assert gap().pairing == "1 seed, 40 tasks"


@pytest.mark.parametrize("change", [{"stored": False}, {"first_task": 20}])
def test_without_shared_outcomes_it_is_a_paired_t_test_over_seeds(side, gap, change):
    first, second = draws(4, 0), draws(3, 1)
    side("a", first), side("b", second, **change)
    assert tuple(stats.ttest_rel(second.mean(1), first[:3].mean(1)).confidence_interval()) == interval(gap())
    assert gap().pairing == "3 seeds"


def test_without_shared_seeds_it_is_welchs_test(side, gap):
    first, second = draws(4, 0), draws(3, 1)
    side("a", first), side("b", second, first_seed=10)
    expected = stats.ttest_ind(second.mean(1), first.mean(1), equal_var=False).confidence_interval()
    assert tuple(expected) == interval(gap())
    assert gap().pairing == "unpaired"


@pytest.mark.slow
@pytest.mark.parametrize(("by_seed", "by_task"), [(0, 0), (0.3, 0), (0, 1), (0.15, 1)])
@pytest.mark.parametrize("sizes", [[40], [4, 12, 60]])
def test_the_interval_covers_a_known_difference(by_seed, by_task, sizes):
    chance, strata = np.random.default_rng(0), np.repeat(list("abc")[: len(sizes)], sizes)
    truth = np.repeat([0.5, -1.0, 2.0][: len(sizes)], sizes)  # Its mean over strata is 0.5.
    covered = 0
    for _ in range(300):
        noise = chance.normal(0, by_seed, (3, 1)) + chance.normal(0, by_task, len(truth))
        found = paired(truth + noise + chance.normal(0, 0.5, noise.shape), list(strata))
        covered += abs(found.mean - 0.5) <= found.margin
    assert 0.91 <= covered / 300 < 1  # 0.95, less three standard errors


def test_a_gain_on_one_task_is_noise_though_every_seed_has_it(side, tmp_path, capsys):
    base = draws(3, 0) & (np.arange(40) >= 12)
    side("a", base), side("b", base | (np.arange(40) < 1)), side("c", base | (np.arange(40) < 12))
    main([str(tmp_path), "--format", "markdown"])
    text = capsys.readouterr().out
    # With equal seeds only tasks vary: 1 of 40 has a standard error of 0.025, and t is 2.023.
    assert (
        "| method=b | val/success at the end | 3 seeds, 40 tasks | +0.0250 ± 0.0506 | within noise |" in text
    )
    assert "| +0.300 ± 0.148 | higher |" in text
    main([str(tmp_path / "c"), str(tmp_path), "--format", "csv"])
    printed = capsys.readouterr()
    assert (
        "method=a against method=c, val/success at the end: -0.300 ± 0.148 (3 seeds, 40 tasks), lower."
        in printed.err
    )
    assert {len(row) for row in csv.reader(io.StringIO(printed.out))} == {7}


def test_outcomes_that_are_not_the_logged_ones_are_not_used(side, gap, tmp_path):
    side("a", draws(1, 0)), side("b", np.ones((1, 40)))
    shutil.copy(tmp_path / "a/0/evaluations/step_000002.json", tmp_path / "b/0/evaluations")
    assert (gap().pairing, gap().verdict) == ("1 seed", "too few seeds to tell")


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "is damaged"), ("[" * 100_000, "is damaged"), ('{"version": 2}', "has version 2")],
    ids=["cut", "deep", "newer"],
)
def test_bad_outcomes_are_named(side, gap, tmp_path, text, message):
    side("a", draws(1, 0)), side("b", draws(1, 1))
    (tmp_path / "b/0/evaluations/step_000002.json").write_text(text)
    with pytest.raises(CraftError, match=f"b/0/evaluations/step_000002.json {message}"):
        gap()


def test_the_headline_leads_and_an_early_stop_is_an_end(make_run, tmp_path):
    shop = {"env._target_": "craft.envs.webshop.WebShop", "facts.nouns": "approximate", "steps": 4}
    figures = {"val/success": 0.5, "val/score": 0.7}
    make_run("a", 0, shop, rows=[{"step": 4} | figures])
    make_run(
        "b", 1, shop | {"evaluation.headline": "score"}, rows=[{"step": 2, "run/stopped_early": 1} | figures]
    )
    found = compare(find_runs([tmp_path]), [], None)
    assert [column.metric for column in found.columns] == ["val/score", "val/success"]
    assert [[run.value("val/score", None) for run in variant.runs] for variant in found.variants] == [
        [0.7, 0.7]
    ]
    assert "Ended by EarlyStopping: 1 of 2 runs." in found.notes and "spaCy" in found.notes[-1]


def test_a_released_run_and_one_of_today_share_a_row(tmp_path):
    old = shutil.copytree(
        ROOT / "tests/formats/v1", tmp_path / "old", ignore=shutil.ignore_patterns("*.ckpt")
    )
    stored = yaml.safe_load((old / "config.yaml").read_text())
    overrides = ["experiment=smoke", "steps=2", "seed=1", "model.lora.rank=1", "model.lora.targets=[q_proj]"]
    overrides += ["method.craft.warmup_steps=0", "rollout.tasks_per_step=2", "update.even_mini_batches=false"]
    overrides += ["entropy_weight=0.001", "model.activation_checkpointing=false", "update.dither=false"]
    overrides += ["rollout.train_on_test=true", "rollout.retries=1", "rollout.max_failure_rate=0.1"]
    overrides += ["model.chat_template=null"]  # What a run without an adapter stores for `auto`.
    config = OmegaConf.to_container(compose(overrides), resolve=True)
    config |= {"choices": stored["choices"] | {"teacher": "self"}, "facts": {}, "caveats": []}
    (shutil.copytree(old, tmp_path / "new") / "config.yaml").write_text(yaml.safe_dump(config))
    assert [variant.label for variant in compare(find_runs([tmp_path]), [], None).variants] == ["all runs"]
