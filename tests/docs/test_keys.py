"""Every key has a meaning, and the help and the page say what the files do."""

import dataclasses
from textwrap import dedent

import keys_page
import pytest
from pydantic import BaseModel

from craft.commands.help import own_keys
from craft.config.keys import Catalogue, Key, read_keys
from craft.config.settings import Settings, TrainerSettings
from craft.methods.base_loss import BaseLoss


@pytest.fixture(scope="module")
def catalogue():
    return Catalogue()


def options(catalogue):
    return [(group.name, name) for group in catalogue.groups for name in catalogue.options(group.name)]


def definitions(catalogue):
    return [
        *catalogue.root.keys,
        *(key for pair in options(catalogue) for key in catalogue.defined_by(*pair)),
    ]


def unexplained(catalogue):
    """Keys without a meaning, files without a summary, and overrides of keys that nothing defines."""
    defined = definitions(catalogue)
    faults = [key.name for key in (*catalogue.groups, *defined) if not key.meaning]
    names = tuple(f"{key.name.lstrip('+')}." for key in defined)
    for group, name in options(catalogue):
        file = catalogue.option(group, name)
        faults += [] if file.summary else [f"{group}={name}"]
        written = (key.name.lstrip("+") for key in file.keys if key.name != f"{group}._target_")
        faults += [key for key in written if not f"{key}.".startswith(names)]
    return faults


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(dedent(text))


def test_every_key_has_a_meaning(catalogue):
    assert unexplained(catalogue) == []
    own = [key for command in keys_page.COMMANDS for key in own_keys(command)]
    assert own and [key.name for key in own if not key.meaning] == []


def test_a_key_without_a_meaning_is_found_and_an_override_needs_none(tmp_path):
    files = {
        "config.yaml": """\
            # The root.
            defaults:
              - env: first # The environment.
              - experiment: null # The experiment.
            steps: 1 # How many.
            bare: 2
            """,
        "env/first.yaml": "# The first.\n_target_: a.B\nsize: 1 # How large.\nsilent: 1\n",
        "env/heir.yaml": "# An heir.\ndefaults: [first]\nsize: 2\n",
        "env/stranger.yaml": "size: 3\n",
        "experiment/long.yaml": "# @package _global_\n# Long.\nsteps: 9\nenv: {size: 4, typo: 5}\n",
    }
    write(tmp_path, files)
    assert unexplained(Catalogue([tmp_path])) == [
        "bare",
        "env.silent",
        "env.size",
        "env=stranger",
        "env.typo",
    ]


def test_a_meaning_stands_above_its_key_or_after_it(tmp_path):
    text = """\
        # @package _global_
        # What the file
        # is for.
        rollout:
          # A heading, which is nobody's meaning.

          # Two lines
          # above.
          above: 1
          ahead: 0 # After it.
          colour: "a # b"
          template: | # Of a text.
            # Not a comment.
          # Added with a plus.
          # +absent: null
        """
    write(tmp_path, {"file.yaml": text})
    file = read_keys(tmp_path / "file.yaml", "env")
    assert file.summary == "What the file is for."
    assert file.keys == [
        Key("rollout.above", 1, "Two lines above."),
        Key("rollout.ahead", 0, "After it."),
        Key("rollout.colour", "a # b", ""),
        Key("rollout.template", "# Not a comment.\n", "Of a text."),
        Key("+rollout.absent", None, "Added with a plus."),
    ]


def schema_keys(model, prefix=""):
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from schema_keys(field.annotation, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}"


def test_the_schema_accepts_no_key_that_the_files_leave_out(catalogue):
    described = {key.name.lstrip("+") for key in (*catalogue.groups, *definitions(catalogue))}
    assert set(schema_keys(Settings)) - described == set()


def test_keys_that_are_added_with_a_plus_show_the_defaults_of_the_code(catalogue):
    fields = TrainerSettings.model_fields.items()
    expected = {f"+trainer.{name}": field.default for name, field in fields if not field.is_required()}
    expected |= {f"+method.base.{name}": value for name, value in dataclasses.asdict(BaseLoss()).items()}
    assert {key.name: key.default for key in definitions(catalogue) if key.name[0] == "+"} == expected


def test_the_page_is_current():
    assert keys_page.PATH.read_text(encoding="utf-8") == keys_page.page(), "Run `make docs`."


def test_a_commands_help_shows_its_own_keys(craft, capsys):
    with pytest.raises(SystemExit):
        craft("audit", "--help")
    assert "tokens=128 How many sampled tokens to measure." in " ".join(capsys.readouterr().out.split())


@pytest.mark.slow
def test_the_help_of_train_shows_the_config_that_the_overrides_compose(craft, refusal, catalogue, tmp_path):
    shown = " ".join(craft("train", "env=prompts", "base=dapo", "update.lr=0.5", "--help").split())
    for key in (*catalogue.root.keys, *catalogue.defined_by("env", "prompts")):
        assert f" {key.name}=" in shown and key.meaning in shown
    for part in ("update.lr=0.5", "experiment=own_task", " method.base.clip_high=0.28", "+trainer.max_time"):
        assert part in shown
    assert "env.train_games" not in shown

    write(tmp_path, {"env/mine.yaml": "# My game.\n_target_: mine.Game\nsize: 3 # How large it is.\n"})
    shown = " ".join(craft("train", "--config-dir", tmp_path, "env=mine", "-h", "env").split())
    assert (
        "env=mine My game." in shown and "env.size=3 How large it is." in shown and "update.lr" not in shown
    )
    assert "no group or key named rolout" in refusal("train", "--help", "rolout")
