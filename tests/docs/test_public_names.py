"""Every public name has a docstring, the page says the same, and the examples run."""

import json
import random
import re
import textwrap

import pytest
import python_page
from public_names import MODULES, exported, handed_over
from support import ROOT


def with_members(entries):
    for entry in entries:
        yield entry.name, entry.docstring
        yield from ((f"{entry.name}.{member.name}", member.docstring) for member in entry.members)


def undocumented(entries):
    return [name for name, docstring in with_members(entries) if not docstring]


def public():
    return [*(entry for module in MODULES for entry in exported(module)), *handed_over()]


def test_every_public_name_has_a_docstring():
    assert {"Environment.judge", "Method.vet", "RunFolder.path"} <= dict(with_members(public())).keys()
    assert undocumented(public()) == []


def test_a_name_without_a_docstring_is_found(tmp_path, monkeypatch):
    source = '''\
        def bare(): ...
        def _private(): ...
        class Base:
            """Said."""
            said: int = 0
            """Said."""
            silent: int = 0
            def hook(self):
                """Said."""
            def quiet(self): ...
        class Heir(Base):
            def hook(self): ...
        '''
    (tmp_path / "half_documented.py").write_text(textwrap.dedent(source))
    monkeypatch.syspath_prepend(tmp_path)
    assert undocumented(exported("half_documented")) == ["bare", "Base.silent", "Base.quiet", "Heir"]


def test_the_modules_are_those_that_are_promised_to_stay():
    promise = (
        (ROOT / "docs/development.md").read_text(encoding="utf-8").partition("## What stays compatible")[2]
    )
    named = set(re.findall(r"`(craft\.[\w.]+)`", promise))
    assert named == {*MODULES, "craft.build", "craft.train"} - {"craft"}


def test_the_page_is_current():
    assert python_page.PATH.read_text(encoding="utf-8") == python_page.page(), "Run `make docs`."


@pytest.mark.slow
def test_the_examples_run(tmp_path, monkeypatch):
    from craft.envs.alfworld.household.games import HOME, THINGS, Layout
    from craft.envs.webshop.toy import write_toy_files

    monkeypatch.chdir(tmp_path)
    write_toy_files(tmp_path / "webshop_data")
    game = Layout.draw(HOME, next(iter(THINGS)), "train", random.Random(0)).game_file()
    (tmp_path / "game.tw-pddl").write_text(json.dumps(game))
    examples = {name: text.partition(python_page.EXAMPLE)[2] for name, text in with_members(public())}
    for name, example in examples.items():
        exec(compile(textwrap.dedent(example), name, "exec"), {"__name__": __name__})
    trainings = sum(bool(re.search(r"craft\.(train|build)\(", example)) for example in examples.values())
    assert len(list(tmp_path.glob("runs/*/*/metrics.csv"))) == trainings > 0
