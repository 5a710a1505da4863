"""What users would write: environments, a scorer, tools, an agent and a game."""

import json
from urllib.request import ProxyHandler, Request, build_opener

import lightning
from pairings.mishaps import TEST, TRAIN, Mishaps

from craft.envs import Action, Environment, Observation, Task

WORTH = {"yes": 1.0, "no": 0.0, "eh": -0.5}
WORDS = tuple(WORTH)
CALL = '<tool_call>{"name": "look", "arguments": {"place": 1}}</tool_call>'


def word_in(reply):
    return next((word for word in WORDS if word in reply), "")


def worth(reply):
    return WORTH.get(word_in(reply), 0.25)


def score(number, reply):
    mishaps = Mishaps.current
    return mishaps.paid(worth(reply)) if mishaps.survives(number, word_in(reply)) else None


def rows(split):
    numbers = TRAIN if split == "train" else TEST
    return [{"prompt": f"Is {n} fine?", "place": n, "kind": "ab"[n % 2]} for n in numbers]


def make_scorer(api_key, url):
    def scorer(completions, place, **_):
        return [score(number, reply) for number, reply in zip(place, completions, strict=True)]

    return scorer


def compute_score(solution_str, place, **_):
    return score(place, solution_str)


class Quiz(Environment):
    """Asks again after an `eh`."""

    stop = ()

    def __init__(self, api_key: str, url: str):
        pass

    def tasks(self, split):
        return [Task(str(row["place"]), row["prompt"], row["kind"]) for row in rows(split)]

    def parse(self, response):
        return Action(word_in(response), valid=bool(word_in(response)))

    def play(self, task):
        word = yield Observation("Well?")
        while word == "eh":
            word = yield Observation("Once more?", reward=worth(word))
        yield Observation("", reward=worth(word), done=True, success=word == "yes")


class JudgedQuiz(Quiz):
    def play(self, task):
        Mishaps.current.begin(int(task.id))
        yield Observation("Well?")
        yield Observation("Are you sure?")
        yield Observation("", done=True)

    def judge(self, episodes, progress):
        for episode in episodes:
            episode.reward = score(int(episode.task.id), episode.turns[-1].response)
            episode.success = episode.reward == 1
        return [None if episode.reward is None else episode for episode in episodes]


def look(place: int) -> str:
    """Looks.

    Args:
        place: Where.
    """
    Mishaps.current.call_service()
    return "Dust."


class Room:
    def __init__(self, api_key, url):
        pass

    def reset(self, place, **_):
        Mishaps.current.begin(place)
        self.looks = 0

    def look(self, place: int) -> int:
        """Looks.

        Args:
            place: Where.
        """
        Mishaps.current.call_service()
        self.looks += 1
        return self.looks


_OPENER = build_opener(ProxyHandler({}))


def answering_agent(row, base_url, api_key):
    Mishaps.current.begin(row["place"])
    messages, headers = [], {"Authorization": f"Bearer {api_key}", "Content-Type": "application/json"}
    for question in (row["prompt"], "Are you sure?"):
        messages.append({"role": "user", "content": question})
        body = json.dumps({"model": "any", "messages": messages}).encode()
        with _OPENER.open(Request(f"{base_url}/chat/completions", body, headers)) as response:
            messages.append(json.load(response)["choices"][0]["message"])
        Mishaps.current.call_service()
    return messages[-1]["content"] or ""


def scoring_agent(row, base_url, api_key):
    return score(row["place"], answering_agent(row, base_url, api_key))


class Game:
    def __init__(self, api_key, url):
        pass

    def reset(self, seed=None):
        return f"Is {seed} fine?", {}

    def step(self, action):
        return "Once more?", worth(action), word_in(action) != "eh", False, {}


class Notifier(lightning.Callback):
    """Brings the secrets into a run whose environment takes none."""

    def __init__(self, api_key, url):
        pass
