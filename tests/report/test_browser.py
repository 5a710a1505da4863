import json
import os
import shutil

import pytest

from craft.commands.compare import main as compare
from craft.report import Chart, write_report, write_table_page

pytestmark = pytest.mark.browser

MARKUP = '</script><!--<img src=x onerror="document.title=1"><a href="x">&amp;</a>'
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --window-size=1400,1600"
)


@pytest.fixture(scope="module")
def chromium():
    webdriver = pytest.importorskip("selenium.webdriver")
    browser, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser and driver):
        pytest.skip("chromium and chromedriver are not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for flag in FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session


@pytest.fixture
def visit(chromium):
    """Open a page, and return a function that finds its elements. The console must stay empty."""
    from selenium.webdriver.support.wait import WebDriverWait

    def open_page(path):
        chromium.get("about:blank")
        chromium.get_log("performance")
        chromium.get(path.as_uri())
        # On a busy machine, `get` may return before the scripts have run.
        ready = "return location.protocol == 'file:' && document.readyState == 'complete'"
        WebDriverWait(chromium, 120).until(lambda page: page.execute_script(ready))
        return lambda selector: chromium.find_elements("css selector", selector)

    yield open_page
    assert chromium.get_log("browser") == []


def texts(elements):
    return [element.get_property("textContent") for element in elements]


def choose(find, menu, text):
    next(option for option in find(f"#{menu} option") if text in option.text).click()


def colours(find):
    return [token.value_of_css_property("background-color") for token in find("td:nth-child(2) .token")]


def hover(chromium, element):
    from selenium.webdriver import ActionChains

    ActionChains(chromium).move_to_element(element).perform()


def test_curves_are_drawn_and_nothing_is_requested(chromium, visit, make_run, episode):
    page = write_report(make_run(rollouts={1: [episode()]}))
    find = visit(page)
    assert texts(find("figcaption b")) == ["Success", "Reward"]
    assert len(find(".scatterlayer path.js-line")) == 2
    events = [json.loads(entry["message"])["message"] for entry in chromium.get_log("performance")]
    urls = {e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"}
    assert {url for url in urls if not url.startswith("data:")} == {page.as_uri()}


def test_siblings_stand_side_by_side_with_colours_and_values(chromium, visit, make_run, episode):
    siblings = [episode(reward=10), episode(turns=2, valid=False, credit=[None, 0.0, 0.0])]
    find = visit(write_report(make_run(rollouts={1: siblings})))
    first, second = find("tbody tr:first-child td:has(.response)")
    assert first.rect["y"] == second.rect["y"] and first.rect["x"] < second.rect["x"]
    assert texts(find("#siblings thead b")) == ["1 · success", "2 · failure"]
    assert [len(find(name)) for name in (".response", ".malformed", ".not-finite")] == [3, 2, 2]

    blue, orange = "rgba(59, 130, 246, {})", "rgba(249, 115, 22, {})"
    assert colours(find) == [blue.format(0.35), blue.format(0), orange.format(0.7)]
    choose(find, "colour", "teacher gap")
    assert colours(find) == [orange.format(0.35), blue.format(0), blue.format(0.525)]

    hover(chromium, find(".token")[2])
    assert dict(zip(texts(find("#tooltip span")), texts(find("#tooltip b")), strict=True)) == {
        "credit": "-1.000",
        "teacher gap": "+1.500",
        "student log p": "-2.000",
        "teacher log p": "-0.500",
        "reference log p": "-3.000",
    }
    assert find("#tooltip")[0].is_displayed()
    hover(chromium, find("h1")[0])
    assert not find("#tooltip")[0].is_displayed()


def test_menus_change_step_and_group_for_a_method_without_a_teacher(visit, make_run, episode):
    rollouts = {
        step: [episode(g, task=f"job {step}.{g}", credit=None, teacher_logp=None) for g in range(2)]
        for step in (1, 2)
    }
    find = visit(write_report(make_run(rollouts=rollouts)))
    assert texts(find("#colour option")) == ["student log p"]
    assert texts(find("#task b")) == ["job 2.0"]
    choose(find, "step", "1")
    choose(find, "group", "job 1.1")
    assert texts(find("#task b")) == ["job 1.1"]


def test_markup_from_the_model_the_data_and_the_config_stays_text(chromium, visit, make_run, episode):
    record = episode(task=MARKUP, tokens=[MARKUP, "", "é🙂"], prompt=MARKUP, response=MARKUP, action=MARKUP)
    rows = [{"step": 2, f"val/success/{MARKUP}": 0.5}]
    find = visit(write_report(make_run(settings={"choices.env": MARKUP}, rows=rows, rollouts={1: [record]})))
    hover(chromium, find(".token")[0])
    find(".turn-footer button")[0].click()
    assert texts(find(".token")) == [MARKUP, "", "é🙂"]
    assert texts(find("#task b, dialog[open] pre, .legendtext")) == [MARKUP] * 5
    assert MARKUP in texts(find(".chips b")) and MARKUP in texts(find(".settings td"))
    assert find("img, a") == []


def test_a_comparison_overlays_one_curve_and_band_a_row(visit, make_run, tmp_path):
    for method in ("grpo", "<b>mine</b>"):
        for seed in range(2):
            make_run(f"{len(method)}-{seed}", seed, {"choices.method": method}, final=0.5 + seed / 10)
    compare([str(tmp_path), "--html", str(tmp_path / "all.html")])
    find = visit(tmp_path / "all.html")
    labels = ["method=<b>mine</b>", "method=grpo"]
    assert texts(find(".legendtext")) == texts(find("#summary tbody th")) == labels
    assert len(find(".scatterlayer path.js-fill")) == 2


def test_episodes_with_a_hint_are_marked(visit, make_run, episode):
    find = visit(write_report(make_run(rollouts={1: [episode(), episode() | {"author": "hinted"}]})))
    assert ["with a hint" in text for text in texts(find("#siblings thead th:has(b)"))] == [False, True]


def test_a_conversation_reads_from_top_to_bottom(visit, make_run, episode):
    record = episode(turns=2) | {"conversation": True}
    opening = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": MARKUP}]
    result = [{"role": "tool", "name": MARKUP, "content": "42"}]
    record["turns"] = [
        turn | {"messages": new} for turn, new in zip(record["turns"], (opening, result), strict=True)
    ]
    find = visit(write_report(make_run(rollouts={1: [record]})))
    find(".turn-footer button")[0].click()
    for place in ("#siblings", "dialog[open]"):
        assert texts(find(f"{place} .role")) == [
            "system",
            "user",
            "assistant",
            f"tool · {MARKUP}",
            "assistant",
        ]
        assert texts(find(f"{place} pre")) == ["Be brief.", MARKUP, "go to desk", "42", "go to desk"]
    assert len(find(".token")) == 6 and find("img, a") == []


def test_a_table_page_has_its_cells_and_axes(visit, tmp_path):
    points = {"x": [0.5, -0.25], "y": [1, 2], "mode": "markers"}
    chart = Chart("Title", "", [points], wide=True, axes=("credit", "advantage"))
    write_table_page(tmp_path / "page.html", "audit", [["a", "b"], [MARKUP, "1"]], [chart])
    find = visit(tmp_path / "page.html")
    assert texts(find("#summary th, #summary td")) == ["a", "b", MARKUP, "1"]
    assert texts(find(".xtitle, .ytitle")) == ["credit", "advantage"] and len(find(".point")) == 2
