"""What the model is shown of earlier reasoning that its agent sends back."""

import pytest
from envs.agent.common import ADD, TEMPLATE, ask, rows, user
from scripted import ids_of, loop_for, prompter_for, tokenizer_with

from craft.envs import Agent
from craft.rollout.loop import Job

END = "<|im_end|>"
SAMPLED = "<think>A long search.</think>Go on."
TEMPLATES = {
    "knows no reasoning": TEMPLATE,
    "drops old reasoning": TEMPLATE.replace("message.content", "message.content.split('</think>')[-1]"),
    "prints the field": TEMPLATE.replace(
        "{{ message.content }}",
        "{% if message.reasoning_content %}<think>{{ message.reasoning_content }}</think>{% endif %}"
        "{{ message.content }}",
    ),
}


@pytest.fixture(scope="module", params=TEMPLATES)
def prompter(request, tiny_model):
    return prompter_for(tokenizer_with(tiny_model(), TEMPLATES[request.param]))


def turns_of(prompter, *conversations, **options):
    """Each conversation is the replies that the agent sends back in one call after its first."""

    def agent(row, *server):
        for replies in ((), *conversations):
            later = [m for reply in replies for m in ({"role": "assistant"} | reply, user("And?"))]
            ask(*server, [user("Hi."), *later], **options)
        return 1

    env, ids = Agent(agent, rows(), concurrency=1), ids_of(prompter.tokenizer, SAMPLED + END)
    played = loop_for(env, prompter).run([Job(env.tasks("train")[0], 0, writer=lambda *_: ids)])
    assert not played.errors
    (episode,) = played.episodes
    assert all(turn.token_ids.tolist() == ids.tolist() for turn in episode.turns)
    return episode


def replies_shown(prompter, ids):
    parts = prompter.tokenizer.decode(ids).split("<|im_start|>assistant\n")[1:-1]
    return [part.partition(END)[0] for part in parts]


@pytest.mark.parametrize("tools", [None, [ADD]])
@pytest.mark.parametrize(
    "sent",
    [
        {"content": "<think>In short.</think>Go on."},
        {"content": "Go on.", "reasoning_content": "In short."},
        {"content": "Go on.", "reasoning": "In short."},
        {"content": "Go on.", "reasoning_content": "A long search.", "reasoning": "In short."},
    ],
)
def test_edited_reasoning_is_shown_to_student_and_teacher(prompter, sent, tools):
    episode = turns_of(prompter, [sent], tools=tools)
    for ids in (episode.turns[1].prompt_ids, prompter.teacher_prompts(episode, "HINT")[1]):
        assert replies_shown(prompter, ids) == ["<think>In short.</think>Go on."]


@pytest.mark.parametrize("tools", [None, [ADD]])
@pytest.mark.parametrize("sent", [{"content": SAMPLED}, {"content": "Go on.", "reasoning": "A long search."}])
def test_the_same_reasoning_keeps_the_sampled_tokens(prompter, sent, tools):
    first, second = turns_of(prompter, [sent], tools=tools).turns
    before = [*first.prompt_ids, *first.token_ids]
    assert second.prompt_ids[: len(before)].tolist() == before


def test_reasoning_that_is_summarised_only_later(prompter):
    whole, short = {"content": SAMPLED}, {"content": "<think>In short.</think>Go on."}
    turns = turns_of(prompter, [whole], [short, whole], [short, whole, whole]).turns
    assert [turn.opening.turn for turn in turns] == [0, 0, 2, 2]
    shown = replies_shown(prompter, turns[-1].prompt_ids)
    assert (shown[0], shown[2]) == (short["content"], SAMPLED)


def test_settings_for_a_providers_reasoning_models_are_accepted(prompter):
    assert len(turns_of(prompter, reasoning_effort="none", verbosity="low").turns) == 1
