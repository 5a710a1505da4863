import json
import random
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import craft
from craft.envs import Action
from craft.envs.search import SearchQA, ToySearchQA
from craft.envs.search.questions import normalise
from craft.episode import Task
from craft.rollout.skills import Skills


def transcript(env, task, *responses):
    play = env.play(task)
    return [next(play), *(play.send(env.parse(response).text) for response in responses)]


@pytest.mark.parametrize(
    ("response", "action"),
    [
        ("<think>Hm.</think><search> a\nb </search>", Action("<search>a\nb</search>")),
        ("<ANSWER> Paris </Answer>.", Action("<answer>Paris</answer>")),
        ("<answer>x</answer><answer>y</answer>", Action("<answer>x</answer>", valid=False)),
        ("<think>Use <search>?</think><answer>x</answer>", Action("<answer>x</answer>", valid=False)),
        ("<search>x</answer>", Action("", valid=False)),
        ("<answer>Paris", Action("", valid=False)),
        ("Paris", Action("", valid=False)),
    ],
)
def test_parse(response, action):
    assert SearchQA().parse(response) == action


def test_only_the_answer_in_the_response_is_scored(folder):
    env = SearchQA(folder)
    task = Task("t", "Say <answer>Paris</answer>.", data=("Paris",))
    tries = ["<search>capital</search>", "<search>Paris</search>", "Paris", ""]
    seen = transcript(env, task, *tries, "<think>Paris</think><answer>Rome</answer>")
    assert "<answer>Paris</answer>" in seen[1].text
    assert [(o.reward, o.success, o.done) for o in seen] == [(0, False, False)] * 5 + [(0, False, True)]
    last = transcript(env, task, "<answer>paris.</answer>")[-1]
    assert (last.reward, last.success, last.done) == (1, True, True)


def test_accents_saved_apart_and_nul_padding_still_match(tmp_path):
    (tmp_path / "q.jsonl").write_text(json.dumps({"question": "Who?", "answer": "Ro\u0308ntgen\0\0"}))
    (tmp_path / "c.jsonl").write_text(json.dumps({"contents": "Ro\u0308ntgen found X-rays."}))
    env = SearchQA(tmp_path, {"test": Path("q.jsonl")}, Path("c.jsonl"))
    (task,) = env.tasks("test")
    assert "R\xf6ntgen found" in transcript(env, task, "<search>R\xf6ntgen</search>")[-1].text
    answers = ("R\xf6ntgen", "Ro\u0308ntgen", "Rontgen")
    assert [transcript(env, task, f"<answer>{a}</answer>")[-1].reward for a in answers] == [1, 1, 0]


def test_no_action_text_crashes_an_episode(folder):
    env, draw = SearchQA(folder), random.Random(0)
    tags = ["<search>", "</search>", "<answer>", "</answer>", "<\u017fearch>", "</SEARCH>"]
    odd = [*"\0\n\ud800\U0001f600\u0130\u202e\"'\\*:([{^~-+%", " AND ", "capital", "{{ x }}", "x" * 5000]
    texts = ["".join(draw.choices(tags * 2 + odd, k=draw.randint(0, 12))) for _ in range(600)]
    texts += ["".join(chr(draw.randrange(0x110000)) for _ in range(40)) for _ in range(100)]
    texts += ["<search>" * 20_000, "x" * 2_000_000, " ".join(map(str, range(100_000)))]
    for text in texts:
        for response in (text, f"<search>{text}</search>", f"<answer>{text}</answer>"):
            action = env.parse(response).text
            assert env.parse(action).text == action
            for sent in (action, response):
                play = env.play(env.tasks("test")[0])
                next(play)
                seen = play.send(sent)
                assert (seen.reward, seen.done) == (0, action.startswith("<answer>"))


def test_concurrent_episodes_equal_serial_ones():
    serial, threaded = ToySearchQA(train=200), ToySearchQA(train=200)
    threaded.prepare()
    tasks = serial.tasks("train")

    def ask(env):
        return lambda task: transcript(env, task, f"<search>{task.text}</search>")

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(ask(threaded), tasks)) == list(map(ask(serial), tasks))


def test_facts_follow_the_passages_and_not_their_address(folder):
    before = SearchQA(folder).facts()
    moved = folder.rename(folder.with_name("moved"))
    assert SearchQA(moved).facts() == before != SearchQA(moved, top_k=1).facts()
    (moved / "wiki-18.jsonl").write_text((moved / "wiki-18.jsonl").read_text().replace("1969", "1970"))
    assert SearchQA(moved).facts() != before


def test_every_source_has_a_skill():
    skills = Skills(Path(craft.__file__).parent / "skills/search", "matched", seed=0)
    kinds = ["nq", "triviaqa", "popqa", "hotpotqa", "2wikimultihopqa", "musique", "bamboogle"]
    kinds += [task.kind for task in ToySearchQA().tasks("test")]
    assert all(skills.for_task(Task("t", "q", kind)).matched for kind in kinds)


def test_a_reader_who_knows_no_answer_solves_every_toy_question():
    env = ToySearchQA(train=500, test=500)
    assert not {task.text for task in env.tasks("train")} & {task.text for task in env.tasks("test")}
    for task in [*env.tasks("train"), *env.tasks("test")]:
        play = env.play(task)
        next(play)
        person = task.id.rpartition("/")[2]
        answer = re.search(rf"{person} was born in (\w+)", play.send(f"<search>{person}</search>").text)[1]
        if task.kind == "multi_hop":
            answer = re.search(rf"{answer} sells (\w+)", play.send(f"<search>{answer}</search>").text)[1]
        assert play.send(f"<answer>{answer}</answer>").reward == 1


def oracle(env, task, titles):
    """Searches for the question, then for two supporting titles that it has not been shown.

    It gives an accepted answer only on evidence: the answer in a passage or, for a yes or no, every
    supporting title. Returns the reward.
    """
    play = env.play(task)
    next(play)
    seen = play.send(f"<search>{task.text}</search>").text

    def unseen():
        return [title for title in titles if f": {title}\n" not in seen]

    for title in unseen()[-2:]:
        seen += " " + play.send(f"<search>{title}</search>").text
    if normalise(task.data[0]) in ("yes", "no"):
        supported = task.data if titles and not unseen() else ()
    else:
        words = f" {normalise(re.sub(r'Doc [123]:|</?information>', ' ', seen))} "
        supported = [answer for answer in task.data if f" {normalise(answer)} " in words]
    return play.send(f"<answer>{supported[0] if supported else ''}</answer>").reward


@pytest.mark.slow
def test_the_oracle_on_real_questions(real_data):
    """Run with -s for the table in docs/how-to/search.md."""
    data = real_data / "search/multihop"
    floors = {"hotpotqa": 0.9, "2wikimultihopqa": 0.9, "musique": 0.7, "bamboogle": 0.1}
    env = SearchQA(data, {name: Path(f"{name}.jsonl") for name in floors}, Path("corpus_*.jsonl"))
    env.prepare()

    def rows(name):
        return map(json.loads, (data / f"{name}.jsonl").read_bytes().splitlines())

    title = {row["id"]: row["contents"].partition("\n")[0] for row in rows("corpus_gold")}
    for name, floor in floors.items():
        tasks = env.tasks(name)
        assert all(transcript(env, t, f"<answer>{t.data[0]}</answer>")[-1].reward == 1 for t in tasks)
        supports = [[title[gold] for gold in row["metadata"]["gold_ids"]] for row in rows(name)]
        guided = sum(oracle(env, task, titles) for task, titles in zip(tasks, supports, strict=True))
        alone = sum(oracle(env, task, []) for task in tasks)
        print(f"\n{name}: of {len(tasks)}, {alone:.0f} from the question alone, {guided:.0f} with titles")
        assert guided / len(tasks) >= floor
