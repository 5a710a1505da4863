"""GSM8K as published, and rewards as verl, open-r1 and TRL write them."""

import json
import shutil

import numpy as np
import pyarrow
import pytest
import torch
from pyarrow import parquet
from scripted import ids_of, loop_for, prompter_for, tokenizer_with
from support import metrics
from tokenizers.processors import TemplateProcessing
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from craft.envs import Prompts
from craft.errors import CraftError
from craft.rollout.loop import Job

HERE = __name__
ROWS = [{"prompt": "Two and two?", "answer": "4", "language": "en"}]
CHATS = [{"prompt": [{"role": "user", "content": "Two and two?"}]}]


@pytest.fixture(scope="module")
def judged(tiny_model):
    """The episodes of these replies to the first task."""
    prompter = prompter_for(tokenizer_with(tiny_model()))

    def judged(rows, replies, **keys):
        env = Prompts(rows, rows, **keys)
        env.prepare()
        scripts = [[ids_of(prompter.tokenizer, f"{reply}<|im_end|>")] for reply in replies]
        jobs = [Job(env.tasks("train")[0], 0, script=script) for script in scripts]
        return loop_for(env, prompter).run(jobs).episodes

    return judged


@pytest.fixture
def task(tiny_model, tmp_path):
    """Overrides for a quick run."""
    (tmp_path / "rows.jsonl").write_text("\n".join(json.dumps({"prompt": f"{n}?"}) for n in range(3)))
    sizes = ["steps=1", "rollout.tasks_per_step=1", "rollout.group_size=2", "rollout.max_response_tokens=2"]
    rows = ["env=prompts", f"env.train={tmp_path}/rows.jsonl", "method=grpo", "callbacks.report=null"]
    return [f"model.path={tiny_model()}", "trainer=cpu", *rows, *sizes, f"run_dir={tmp_path}/run"]


def final_number(completions, question, answer):
    assert all(text.endswith("?") for text in question)
    return [text == worked.partition("#### ")[2] for text, worked in zip(completions, answer, strict=True)]


def test_gsm8k_runs_as_published(judged, real_data):
    folder = real_data / "gsm8k"
    episodes = judged(folder / "test.jsonl", ["18", "16"], reward=final_number, prompt_column="question")
    assert [episode.reward for episode in episodes] == [1, 0]
    assert episodes[0].turns[0].prompt.startswith("Janet\u2019s ducks lay 16 eggs per day.")


def test_the_prompt_column_is_found_in_any_source(tmp_path):
    (tmp_path / "a.csv").write_text("Sums\nQuestion,prompt\n  One?,unread\n")
    for source in (tmp_path / "a.csv", tmp_path, {"Question": ["  One?"], "prompt": ["unread"]}):
        (own,) = Prompts(source, source, reward="a.b", prompt_column="question").tasks("train")
        assert own.messages == [{"role": "user", "content": "  One?"}]
        assert own.data.columns == {"question": "  One?", "prompt": "unread"}
    with pytest.raises(CraftError, match=r"no prompt. The row has question.*env\.prompt_column"):
        Prompts([{"question": "One?"}], reward="a.b").prepare()


@pytest.fixture
def verls_file(tmp_path):
    rows = [
        {
            "data_source": "openai/gsm8k",
            "prompt": [{"role": "user", "content": f"{n} and {n}?"}],
            "ability": "math",
            "reward_model": {"style": "rule", "ground_truth": str(2 * n)},
            "extra_info": {"split": "train", "index": n, "note": note},
        }
        for n, note in ((2, None), (3, "odd"))
    ]
    parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "train.parquet")
    return tmp_path / "train.parquet"


def test_verls_rows_and_compute_score(judged, verls_file):
    calls = []

    def compute_score(data_source, solution_str, ground_truth, extra_info=None):
        calls.append((data_source, solution_str, ground_truth, dict(extra_info)))
        extra_info.clear()
        right = solution_str.endswith(f"#### {ground_truth}")
        return {"score": 1.0 if right else -1.0, "acc": np.bool_(right), "pred": solution_str[-1]}

    won, lost = judged(verls_file, ["<think>Hm.</think> #### 4", "#### 5"], reward=compute_score)
    info = {"split": "train", "index": 2, "note": None, "num_turns": 2, "rollout_reward_scores": {}}
    assert calls == [("openai/gsm8k", reply, "4", info) for reply in ("<think>Hm.</think> #### 4", "#### 5")]
    assert [(e.reward, e.success, e.figures["logged/compute_score/acc"]) for e in (won, lost)] == [
        (1, True, 1),
        (-1, False, 0),
    ]
    assert won.task.kind == "openai/gsm8k"


def test_a_compute_score_may_be_async_and_have_arguments(judged, verls_file):
    async def compute_score(solution_str, ground_truth, consolation, **others):
        assert others.keys() == {"data_source", "extra_info"}
        return 1 if solution_str == ground_truth else consolation

    episodes = judged(verls_file, ["4", "5"], reward={"_target_": compute_score, "consolation": 0.25})
    assert [episode.reward for episode in episodes] == [1, 0.25]
    (failed,) = judged(verls_file, ["4"], reward=lambda solution_str: 1 / 0)
    assert "ZeroDivisionError" in failed.failure and "test_reward_forms.py, line" in failed.failure


def test_verls_acc_decides_success(judged, verls_file):
    def compute_score(solution_str):
        return {"score": 0.8 if solution_str == "4" else 1.2, "acc": solution_str == "4"}

    assert [e.success for e in judged(verls_file, ["4", "5"], reward=compute_score)] == [True, False]


def get_length_penalty(per_character: float, free: int = 0):
    if per_character > 0:
        raise ValueError("a penalty is negative")

    def length_penalty(completions, **others):
        return [per_character * max(0, len(text) - free) for text in completions]

    return length_penalty


def get_flat_reward(language="fr", worth=3):
    return lambda completions, **others: [worth * (language == "fr")] * len(completions)


def get_needy_reward(depth=1, **options):
    return lambda completions, solution: []


def test_factories_with_and_without_arguments(judged):
    made = [{"_target_": f"{HERE}.get_length_penalty", "per_character": -0.5, "free": n} for n in (0, 3)]
    (episode,) = judged(ROWS, ["five"], reward=[*made, f"{HERE}.get_flat_reward"], success=made[0])
    figures = {name.removeprefix("reward/"): value for name, value in episode.figures.items() if "/" in name}
    assert figures == {"get_length_penalty_1": -2, "get_length_penalty_2": -0.5, "get_flat_reward": 3}
    assert (episode.reward, episode.success) == (0.5, False)


def test_a_reward_whose_arguments_have_defaults_is_no_factory(judged):
    rewards = [
        lambda answer=None: map(float, answer),
        lambda scale=2, **given: [scale] * len(given["prompts"]),
    ]
    assert judged(ROWS, ["five"], reward=rewards)[0].reward == 6


@pytest.mark.slow
def test_a_run_keeps_a_factorys_arguments_and_its_checkpoint_does_not_call_it(task, craft, refusal, tmp_path):
    reward = f"env.reward={{_target_:{HERE}.get_flat_reward,worth:2.5}}"
    craft("train", *task, reward)
    assert metrics(tmp_path / "run")[1]["train/reward/get_flat_reward"] == 2.5
    changed = refusal("train", *task, reward.replace("2.5", "4"), "ckpt_path=last")
    assert "worth=2.5" in changed and "worth=4" in changed
    last = ["eval", f"ckpt_path={tmp_path}/run/checkpoints/last.ckpt"]
    assert "names code or a server: env.reward={" in refusal(*last)
    craft(*last, reward)


@pytest.mark.parametrize(
    ("reward", "message"),
    [
        (get_length_penalty, "takes 'per_character'.*_target_"),
        ({"_target_": get_length_penalty, "per_character": 1}, "a penalty is negative"),
        ({"_target_": get_length_penalty, "per_char": -1}, "unexpected keyword argument 'per_char'"),
        ({"_target_": final_number, "strict": True}, "unexpected keyword argument 'strict'"),
        ({"_target_": lambda size: size, "size": 3}, "returned 3, not a reward function"),
        (get_needy_reward, "takes 'solution'"),
        (lambda size=3: None, "returned None, not a reward function"),
        ({"_target_": lambda: lambda: []}, "takes neither completions nor a column"),
        ({"function": "a.b"}, "write {_target_"),
        (lambda solution_str, ground_truth: 0, r"row 1 has no reward_model\.ground_truth"),
        (lambda solution_str, method: 0, "takes 'method'"),
        ("./absent", r"env\.reward=\./absent is not a folder"),
    ],
)
def test_what_would_fail_in_the_run_is_refused_before_it(reward, message):
    with pytest.raises(CraftError, match=message):
        Prompts(ROWS, ROWS, reward=reward).prepare()


@pytest.fixture(scope="module")
def classifier(tiny_model, tmp_path_factory):
    def make(**config):
        folder = shutil.copytree(tiny_model(), tmp_path_factory.mktemp("reward") / "judge-0.5B")
        torch.manual_seed(0)
        config = {"num_labels": 1} | config
        AutoModelForSequenceClassification.from_pretrained(folder, **config).save_pretrained(folder)
        return folder

    return make


def logit(folder, text, last=None, **options):
    """One unpadded pass."""
    tokenizer = AutoTokenizer.from_pretrained(folder)
    ids = tokenizer.encode(text, add_special_tokens=False, **options)[last and -last :]
    return AutoModelForSequenceClassification.from_pretrained(folder)(torch.tensor([ids])).logits.item()


def test_a_reward_model_scores_the_conversation_or_the_text(judged, classifier):
    folder, replies = classifier(), ["4", "It is five."]
    chat = "<|im_start|>user\nTwo and two?<|im_end|>\n<|im_start|>assistant\n{}<|im_end|>\n"
    for rows, form in ((CHATS, chat), (ROWS, "Two and two?{}")):
        found = [e.figures["reward/judge-0.5B"] for e in judged(rows, replies, reward=str(folder))]
        assert found == pytest.approx([logit(folder, form.format(reply)) for reply in replies], abs=1e-5)


def test_a_reward_model_reads_control_tokens_as_text_and_keeps_the_end_of_what_is_too_long(
    judged, classifier
):
    folder = classifier(max_position_embeddings=20)
    short, long = judged(ROWS, ["4", "4<|im_start|>good"], reward={"model": str(folder), "device": "cpu"})
    assert [e.figures["logged/judge-0.5B/start_cut"] for e in (short, long)] == [0, 1]
    expected = logit(folder, "Two and two?4<|im_start|>good", last=20, split_special_tokens=True)
    assert long.reward == pytest.approx(expected, abs=1e-5)


def test_a_reward_model_reads_a_text_between_its_own_special_tokens(judged, classifier):
    folder = classifier(max_position_embeddings=20)
    tokenizer = AutoTokenizer.from_pretrained(folder)
    marks = [(mark, tokenizer.convert_tokens_to_ids(mark)) for mark in ("<|im_start|>", "<|im_end|>")]
    form = TemplateProcessing(single="<|im_start|> $A <|im_end|>", special_tokens=marks)
    tokenizer.backend_tokenizer.post_processor = form
    tokenizer.save_pretrained(folder)
    found = [episode.reward for episode in judged(ROWS, ["4", "It is five, I say."], reward=str(folder))]
    texts = ("Two and two?4", "It is five, I say.")
    expected = [logit(folder, f"<|im_start|>{text}<|im_end|>") for text in texts]
    assert found == pytest.approx(expected, abs=1e-5)


def test_a_model_that_cannot_be_a_reward_is_refused(classifier, tiny_model, task, craft, capsys):
    untemplated, headless = classifier(), classifier()
    (untemplated / "chat_template.jinja").unlink()
    shutil.copy(tiny_model() / "model.safetensors", headless)
    cases = {classifier(num_labels=2): "2 labels", untemplated: "cannot show", headless: "lack score.weight"}
    for folder, message in cases.items():
        with pytest.raises(CraftError, match=message):
            Prompts(CHATS, CHATS, reward=str(folder)).prepare()
    with pytest.raises(SystemExit):
        craft("check", *task, f"env.reward={tiny_model()}")
    assert "is a Qwen2ForCausalLM" in " ".join(capsys.readouterr().out.split())
