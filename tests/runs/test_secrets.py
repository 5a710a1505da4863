"""A secret is a name, never a value."""

import traceback
from functools import partial
from pathlib import Path

import pytest
import yaml

import craft as library
from craft.errors import CraftError
from craft.files import secrets

KEY, RENEWED = "made-up-0123456789", "made-up-9876543210"
LAST = "ckpt_path=run/checkpoints/last.ckpt"


@pytest.fixture(autouse=True)
def nothing_known(monkeypatch):
    monkeypatch.setattr(secrets, "_stand_ins", {})


def written():
    return b"".join(path.read_bytes() for path in Path().rglob("*") if path.is_file()).decode("latin-1")


def stored_reward():
    return yaml.safe_load(Path("run/config.yaml").read_text())["env"]["reward"]


def test_a_variable_is_stored_by_name_and_read_again(own_task, craft, monkeypatch, caplog):
    import own_code

    monkeypatch.setenv("JUDGE_KEY", KEY)
    monkeypatch.setenv("JUDGE", "nothing marks this one")
    arguments = "key:${oc.env:JUDGE_KEY},login:${oc.env:JUDGE},header:'Bearer ${.key}'"
    reward = f"env.reward={{_target_:own_code.judge,{arguments}}}"
    overrides = [word for word in own_task() if not word.startswith(("callbacks", "env.reward"))]
    library.train(
        *overrides, reward, "+logger.own={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:${run_dir}}"
    )
    assert "JUDGE_KEY" in next(Path("run").rglob("hparams.yaml")).read_text()
    assert stored_reward() == {
        "_target_": "own_code.judge",
        "key": "${oc.env:JUDGE_KEY}",
        "login": "${oc.env:JUDGE}",
        "header": "Bearer ${oc.env:JUDGE_KEY}",
    }
    monkeypatch.setenv("JUDGE_KEY", RENEWED)
    monkeypatch.setenv("JUDGE", "nor does anything mark this")
    printed = craft("train", LAST, "steps=2")
    assert own_code.KEYS_SEEN[-1]["header"] == f"Bearer {RENEWED}" and "Finished step 2" in printed
    printed += craft("eval", LAST, reward, "out=result.json") + craft("check", LAST)
    printed += craft("train", LAST, "--cfg", "job", "--resolve")
    assert "key: ${oc.env:JUDGE_KEY}" in printed
    for secret in (KEY, RENEWED, "nothing marks", "anything mark"):
        assert secret not in written() + printed + caplog.text


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        ("api_key:pw123", {"api_key": "<secret>"}),
        ("url:'https://me:pw123@judge.invalid/v1'", {"url": "https://me:<secret>@judge.invalid/v1"}),
        (
            "url:'https://judge.invalid/?n=1&api_key=pw123'",
            {"url": "https://judge.invalid/?n=1&api_key=<secret>"},
        ),
    ],
)
def test_a_typed_secret_is_left_out_and_asked_for_again(given, stored, own_task):
    reward = f"env.reward={{_target_:own_code.judge,answer_key:solution,{given}}}"
    library.train(*own_task(), reward)
    assert stored_reward() == {"_target_": "own_code.judge", "answer_key": "solution", **stored}
    with pytest.raises(CraftError, match=r"does not hold the secret in env\.reward"):
        library.train(LAST, "steps=2")
    library.train(LAST, "steps=2", reward.replace("pw123", "pw456"))
    assert "pw123" not in written() and "pw456" not in written()


def test_a_variable_that_is_no_secret_is_noticed(own_task, monkeypatch, caplog):
    overrides = [*own_task(), "ckpt_path=last", "env.train=${oc.env:ROWS}", "update.lr=${oc.env:RATE}"]
    overrides.append("env.reward={_target_:own_code.judge,model:${oc.env:JUDGE}}")
    for name, value in {"ROWS": "train.jsonl", "RATE": "1e-5", "JUDGE": "a-small-judge"}.items():
        monkeypatch.setenv(name, value)
    library.train(*overrides)
    monkeypatch.setenv("RATE", "2e-5")
    monkeypatch.setenv("JUDGE", "a-large-judge")
    library.train(*overrides)
    assert "update.lr was 1e-05 and is now 2e-05" in caplog.text and "JUDGE has changed" in caplog.text
    Path("other.jsonl").write_text('{"prompt": "another"}\n')
    monkeypatch.setenv("ROWS", "other.jsonl")
    with pytest.raises(CraftError, match="training tasks was '3"):
        library.train(*overrides)


def test_an_error_does_not_quote_the_key_of_an_object(own_task):
    def refuses(completions, api_key):
        raise PermissionError(f"{api_key} is wrong")

    sizes = [word for word in own_task() if not word.startswith("env")]
    task = library.envs.Prompts("train.jsonl", "test.jsonl", reward=partial(refuses, api_key=KEY))
    with pytest.raises(CraftError, match="<secret> is wrong") as fault:
        library.train(*sizes, env=task)
    assert KEY not in "".join(traceback.format_exception(fault.value)) + written()


def test_a_reply_that_quotes_a_key_loses_its_tokens():
    secrets.remember(KEY, "JUDGE_KEY")
    turns = [{"response": KEY, "tokens": [KEY[:5], KEY[5:]]}, {"response": "no", "tokens": ["no"]}]
    assert yaml.safe_load(secrets.record_line({"turns": turns}))["turns"] == [
        {"response": "${oc.env:JUDGE_KEY}", "tokens": []},
        {"response": "no", "tokens": ["no"]},
    ]


def test_a_checkpoint_from_elsewhere_reads_no_variable(edited, refusal, monkeypatch):
    monkeypatch.setenv("PRIVATE", KEY)
    path = edited({"prompt.system": "${oc.env:PRIVATE}", "secrets": ["PRIVATE"]})
    for command in ("eval", "train"):
        assert "prompt.system=${oc.env:PRIVATE}" in refusal(command, f"ckpt_path={path}")


@pytest.mark.slow
@pytest.mark.extras
def test_a_sweep_and_wandb_do_not_record_the_command_line(own_task, craft_process):
    pytest.importorskip("wandb")
    reward = f"env.reward={{_target_:own_code.judge,api_key:{KEY}}}"
    Path("own_code.py").write_text(Path(__file__).with_name("own_code.py").read_text())
    overrides = [word for word in own_task() if not word.startswith("env.reward")]
    done = craft_process("train", "-m", *overrides, reward, "logger=wandb", "seed=3")
    assert done.returncode == 0, done.stderr
    assert list(Path().rglob("multirun.yaml")) and list(Path().rglob("*.wandb"))
    assert KEY not in written() + done.stdout + done.stderr
