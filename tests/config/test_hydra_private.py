"""A user's YAML reaches Hydra through our reader."""

import random

import pytest
import yaml

from craft.cli import main
from craft.config import compose
from craft.errors import CraftError
from craft.files.yaml_text import read_yaml_text

PACKAGE = "# @package _global_\n"
BODY = "steps: 77\nprompt:\n  system: |\n    Grüße\n    # @package text\n"
FORMS = {
    "utf-8 mark": (PACKAGE + BODY).encode("utf-8-sig"),
    "utf-16 and CRLF": (PACKAGE + BODY).replace("\n", "\r\n").encode("utf-16"),
    "long notice": ("# @author A. N. Other\n" * 50 + PACKAGE + BODY).encode(),
    "document start": f"%YAML 1.1\n---\n\n  #@package _global_ # needed\n{BODY}".encode(),
    "keys above": f"seed: 0\n{PACKAGE}{BODY}".encode(),
}
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 25))
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 300))
FAULTS = {
    "line 1: nested over 32": "a: " + "[" * 500 + "]" * 500,
    "line 1: .*nest": "a: " + "[" * 5000 + "]" * 5000,
    "line 33: nested over 32": "".join(" " * n + "a:\n" for n in range(1000)),
    "line 32: nested over 32": CHAIN,
    "line 2: nested over 32": "a: &a\n  b: *a",
    "over 200,000 values": BOMB,
    "line 2: found duplicate key": "a: 1\na: 2",
    "line 2: found character": "a:\n\tb: 1",
    "must name one package": f"{PACKAGE}# @package env\n",
    "cannot be read as YAML": "7",
}


def write(folder, content):
    (folder / "experiment").mkdir(exist_ok=True)
    (folder / "experiment/mine.yaml").write_bytes(content)
    return folder


@pytest.mark.parametrize("form", FORMS)
def test_yaml_as_people_save_it(tmp_path, form):
    config = compose(["experiment=mine"], write(tmp_path, FORMS[form]))
    assert (config.steps, config.prompt.system) == (77, "Grüße\n# @package text\n")


@pytest.mark.parametrize("message", FAULTS)
def test_bad_yaml_gets_one_line(tmp_path, message):
    with pytest.raises(CraftError, match=f"mine.yaml.*{message}") as caught:
        compose(["experiment=mine"], write(tmp_path, FAULTS[message].encode()))
    assert "\n" not in str(caught.value)


def test_craft_train_reads_the_same_way(tmp_path, capsys):
    command = ["train", "--config-dir", str(tmp_path), "experiment=mine", "--cfg", "job"]
    write(tmp_path, FORMS["utf-16 and CRLF"])
    main(command)
    assert yaml.safe_load(capsys.readouterr().out)["steps"] == 77
    write(tmp_path, CHAIN.encode())
    with pytest.raises(SystemExit) as stop:
        main(command)
    said = capsys.readouterr().err + str(stop.value)
    assert "nested over 32" in said and "Traceback" not in said


def test_damaged_yaml_is_text_or_a_clear_error(tmp_path):
    dice, path, refused = random.Random(0), tmp_path / "a.yaml", 0
    for _ in range(300):
        pieces = dice.choices([*"[]{}:,-?|'\"\t\n\0 é", "&a ", "*a ", "!!int ", "a: ", "---\n", "%"], k=8)
        path.write_text("".join(pieces), encoding="utf-8-sig")
        try:
            assert read_yaml_text(path) == "".join(pieces).rstrip("\0")
        except CraftError as error:
            assert "a.yaml" in str(error) and "\n" not in str(error)
            refused += 1
    assert 0 < refused < 300
