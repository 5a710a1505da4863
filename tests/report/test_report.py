import json
import math
import re
import subprocess
import sys

import pytest

from craft.commands.report import main
from craft.errors import CraftError
from craft.report import rollouts, write_report
from craft.report.rollouts import sample_groups
from craft.report.runs import load_run


def embedded(page, name):
    return json.loads(re.search(f'id="{name}-data">(.*?)</script>', page.read_text("utf-8"))[1])


def charts(page):
    return {chart["title"]: chart["traces"] for chart in embedded(page, "chart")}


def test_each_curve_shows_its_own_column(make_run):
    titles = {
        "train/reward": "Reward",
        "credit/rho": "Active credit \N{GREEK SMALL LETTER RHO}",
        "controller/lambda": "Credit weight λ",
        "controller/mu": "KL weight μ",
        "credit/sign_agreement": "Sign agreement",
        "policy/kl": "KL",
        "policy/entropy": "Entropy",
        "val/success/heat": "Success by task type",
    }
    rows = [{"step": step} | {name: step + index for index, name in enumerate(titles)} for step in (1, 2)]
    drawn = charts(write_report(make_run(rows=rows)))
    assert set(drawn) == set(titles.values())
    for index, title in enumerate(titles.values()):
        assert [(trace["x"], trace["y"]) for trace in drawn[title]] == [([1, 2], [1 + index, 2 + index])]


def test_a_users_metric_is_drawn_and_the_model_is_named(make_run):
    settings = {"metrics.chars._target_": "mine.Chars", "model.path": "maker/Small-1B"}
    page = write_report(make_run(settings=settings, rows=[{"step": 1, "train/chars": 3, "val/chars/max": 9}]))
    assert {trace["name"]: trace["y"] for trace in charts(page)["chars"]} == {
        "train/chars": [3],
        "val/chars/max": [9],
    }
    assert "maker/Small-1B" in page.read_text("utf-8").partition("</header>")[0].partition("<header")[2]


def test_success_has_its_interval_and_headline(make_run):
    names = ("step", "val/success", "val/success_low", "val/success_high")
    rows = [dict(zip(names, row, strict=True)) for row in [(0, 0.2, 0.1, 0.3), (2, 0.6, 0.5, 0.7)]]
    page = write_report(make_run(rows=rows))
    band, curve = charts(page)["Success"]
    assert list(zip(band["x"], band["y"], strict=True)) == [(0, 0.1), (2, 0.5), (2, 0.7), (0, 0.3)]
    assert curve["y"] == [0.2, 0.6]
    assert "Success at step 2</dt><dd>60.0%" in page.read_text("utf-8")
    assert "This run is unfinished" not in page.read_text("utf-8")


def test_the_phases_add_up_to_the_step(make_run):
    rows = [{"step": 1, "time/rollout": 3, "time/update": 5, "time/step": 10}]
    bars = charts(write_report(make_run(rows=rows)))["Time by phase"]
    assert {bar["name"]: bar["y"] for bar in bars} == {"rollout": [3], "update": [5], "other": [2]}


def test_nan_and_an_early_end_are_stated(make_run):
    rows = [{"step": 1, "policy/kl": 0.5}, {"step": 2, "policy/kl": math.nan}]
    page = write_report(make_run(rows=rows, settings={"steps": 9}))
    assert charts(page)["KL"][0]["y"] == [0.5, None]
    assert "unfinished: it has logged 2 of 9 steps" in page.read_text("utf-8")
    assert "the curves leave out: policy/kl" in page.read_text("utf-8")


def test_a_run_that_has_logged_nothing_has_a_report(make_run):
    run = make_run()
    (run / "metrics.csv").unlink()
    (run / "rollouts").rmdir()
    assert "has recorded no episodes" in write_report(run).read_text("utf-8")


def test_the_sample_is_whole_groups_mixed_first_from_first_to_last_step(make_run, episode):
    episodes = [episode(group, reward=float(group == 7 and i == 1)) for i in range(3) for group in range(9)]
    run = make_run(rollouts=dict.fromkeys(range(1, 22), episodes))
    sample = sample_groups(run / "rollouts")
    assert [group["step"] for group in sample.groups] == sorted([1, 5, 9, 13, 17, 21] * 4)
    assert {group["task_id"] for group in sample.groups[::4]} == {"task-7"}
    assert {len(group["episodes"]) for group in sample.groups} == {3}
    assert "24 whole groups from 6 of 21 recorded steps" in write_report(run).read_text("utf-8")


def test_the_size_limit_drops_groups_and_never_siblings(make_run, episode, monkeypatch):
    episodes = [episode(group, prompt="x" * 10_000) for group in range(4) for _ in range(2)]
    run = make_run(rollouts=dict.fromkeys(range(1, 11), episodes))
    monkeypatch.setattr(rollouts, "MAX_BYTES", 50_000)
    groups = embedded(write_report(run), "rollout")
    assert [(group["step"], len(group["episodes"])) for group in groups] == [(1, 2), (10, 2)]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda line: line.replace('"version": 1', '"version": 2'),
            "version 2, and this craft reads version 1",
        ),
        (lambda line: line[:50], "not a rollout record"),
        (lambda line: "[1]", "not a rollout record"),
        (lambda line: line.replace('"tokens"', '"pieces"'), "it has no 'tokens'"),
        (lambda line: line.replace("[0.5, 0.0, -1.0]", "[0.5]"), "3 tokens and 1 values of credit"),
    ],
)
def test_a_bad_record_is_refused_by_line(make_run, episode, damage, message):
    run = make_run()
    line = json.dumps(episode())
    (run / "rollouts" / "step_000001.jsonl").write_text(f"{line}\n\n{damage(line)}\n")
    with pytest.raises(CraftError, match=f"step_000001.jsonl, line 3 .*{message}"):
        write_report(run)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("a: [", "config.yaml, line"),
        ("a: !!python/name:len", "config.yaml, line 1"),
        ("- 1", "not a run's config"),
    ],
)
def test_a_foreign_config_is_refused(make_run, config, message):
    run = make_run()
    (run / "config.yaml").write_text(config)
    with pytest.raises(CraftError, match=message):
        main([str(run)])


def test_a_folder_that_is_no_run_is_refused(tmp_path):
    with pytest.raises(CraftError, match="no such folder"):
        main([str(tmp_path / "missing")])
    with pytest.raises(CraftError, match="has no config"):
        main([str(tmp_path)])


def test_a_page_never_replaces_another_kind_of_file(make_run):
    run = make_run()
    with pytest.raises(CraftError, match=r"ends in \.html"):
        main([str(run), "--out", str(run / "metrics.csv")])


def test_the_commands_work_without_torch(make_run, tmp_path):
    run = make_run()
    script = f"""
import sys
sys.modules["torch"] = None
from craft.commands import compare, report
assert "numpy" not in sys.modules
report.main([{str(run)!r}, "--out", "one.html"])
compare.main([{str(run)!r}, "--html", "all.html"])
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert "Success" in charts(tmp_path / "one.html")
    assert "val/success" in charts(tmp_path / "all.html")


SHOP = {"env._target_": "craft.envs.webshop.WebShop", "facts.nouns": "approximate"}
SEARCH = {"env._target_": "craft.envs.search.SearchQA", "facts.retriever": "bm25"}
FIGURES = {"step": 2, "val/success": 0.5, "val/success_macro": 0.4, "val/score": 0.7, "val/reward": 5}


@pytest.mark.parametrize(
    ("settings", "title", "figure"),
    [
        ({}, "Success", "50.0%"),
        (SEARCH, "Macro success", "40.0%"),
        (SHOP, "Score", "70.0"),
        (SHOP | {"evaluation.headline": "reward"}, "Reward", "5"),
    ],
)
def test_the_page_leads_with_the_headline_figure(make_run, settings, title, figure):
    page = write_report(make_run(settings=settings, rows=[FIGURES]))
    assert next(iter(charts(page))) == title
    assert re.search("<dt>(.*?)</dt><dd>(.*?)<", page.read_text("utf-8")).groups() == (
        f"{title} at step 2",
        figure,
    )


def test_a_headline_that_was_not_logged_gives_way_to_success(make_run):
    assert load_run(make_run(settings=SEARCH)).headline.metric == "val/success"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (SEARCH, ["BM25"]),
        (SHOP, ["spaCy"]),
        (SHOP | {"facts.nouns": "spacy"}, []),
        (SEARCH | {"caveats": ["One <b>.", "Two."]}, ["One &lt;b&gt;.", "Two."]),
    ],
)
def test_caveats_are_warnings_also_for_a_run_that_stored_only_facts(make_run, settings, words):
    page = write_report(make_run(settings=settings)).read_text("utf-8")
    warnings = re.findall('<p class="warning">(.*?)</p>', page)
    assert all(word in warning for word, warning in zip(words, warnings, strict=True))


def test_trust_and_rewards_have_a_curve_for_each_name(make_run):
    row = {"teacher/trust/heat": 0.9, "teacher/trust/cool": 0.1, "loss/distill": 2, "train/reward/format": 3}
    drawn = charts(write_report(make_run(rows=[{"step": 1} | row])))
    assert {title: {line["name"]: line["y"] for line in lines} for title, lines in drawn.items()} == {
        "Reward by function": {"format": [3]},
        "Trust in the teacher, by skill": {"heat": [0.9], "cool": [0.1]},
        "Distillation loss": {"loss/distill": [2]},
    }


@pytest.mark.parametrize("depth", [150, 5000])
def test_a_config_nested_deep_gets_one_line(make_run, depth):
    run = make_run()
    with (run / "config.yaml").open("a") as stream:
        stream.write(f"deep:\n{'- ' * depth}1\n")
    with pytest.raises(CraftError, match=r"config.yaml, line \d+: nested over 32 deep.$"):
        main([str(run)])


def test_a_config_whose_aliases_never_end_gets_one_line(make_run):
    run = make_run()
    (run / "config.yaml").write_text("steps: 1\nseed: 0\nloop: &a [*a]")
    with pytest.raises(CraftError, match="nested over 32 deep"):
        main([str(run)])


@pytest.mark.parametrize("field", ['"put a mug on the desk"', '"You see a desk."', "0.0"])
def test_a_record_nested_deep_gets_one_line(make_run, episode, field):
    run = make_run()
    line = json.dumps(episode()).replace(field, "[" * 100_000 + "]" * 100_000, 1)
    (run / "rollouts" / "step_000001.jsonl").write_text(line)
    with pytest.raises(CraftError, match=r"line 1 is not a rollout record: it is nested too deep.$"):
        main([str(run)])
