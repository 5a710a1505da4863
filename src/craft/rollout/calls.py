"""What the loop needs only for an agent's calls.

A call's prompt is an earlier turn's ids and what is new, or else the whole of its conversation.
"""

from collections.abc import Sequence
from dataclasses import replace

from craft.envs import Observation, Task
from craft.envs.calls import Call, CallRefused, CallReply
from craft.envs.reply import Reply
from craft.episode import Opening, TokenIds, Turn
from craft.errors import CraftError
from craft.rollout.prompts import Prompt, Prompter, Scene
from craft.rollout.replies import Ending


def task_of(scene: Scene) -> Task:
    """With the call's messages and tools in place of its own."""
    if (call := scene.call) is None:
        return scene.task
    return replace(scene.task, messages=call.messages, tools=call.tools, chat_options=call.chat_options)


def no_turn_left(max_turns: int) -> CallRefused:
    return CallRefused(f"The episode has had its {max_turns} replies (rollout.max_turns).", "out_of_turns")


def with_usage(reply: Reply, prompt: Prompt, ids: TokenIds, ending: Ending) -> CallReply:
    own = CallReply(reply)
    own.prefill, own.message, own.problem = reply.prefill, reply.message, reply.problem
    own.prompt_tokens, own.tokens = len(prompt.ids) - prompt.hint_tokens, len(ids)
    own.at_limit = len(ids) >= ending.max_tokens and not ending.is_closed(ids)
    return own


def opening_of(scene: Scene, prompt: Prompt, earlier: Sequence[Turn]) -> Opening | None:
    """Of the sequence that the scene's turn belongs to."""
    if (call := scene.call) is None:
        return None
    if prompt.opening and call.follows is not None:
        return earlier[call.follows].opening
    return Opening(len(scene.past), call.tools, call.chat_options)


def first_prompt(prompter: Prompter, task: Task, observation: Observation) -> Prompt:
    call = observation.call() if observation.call else None
    (prompt,) = prompts_for(prompter, [Scene(task, observation, (), call=call)])
    if isinstance(prompt, CallRefused):
        raise prompt
    return prompt


def prompts_for(prompter: Prompter, scenes: Sequence[Scene]) -> Sequence[Prompt | CallRefused]:
    """A call that cannot be shown is refused alone."""
    if not any(scene.call for scene in scenes):
        return prompter.students(scenes)
    try:
        prompts = prompter.students([_extended(prompter, scene) or _whole(scene) for scene in scenes])
    except CraftError:
        return [_alone(prompter, scene) for scene in scenes]
    return [
        prompt if prompter.fits(prompt) else _alone(prompter, scene)
        for scene, prompt in zip(scenes, prompts, strict=True)
    ]


def _alone(prompter: Prompter, scene: Scene) -> Prompt | CallRefused:
    """The whole may fit where the sampled ids do not, since templates drop old reasoning."""
    for form in filter(None, (_extended(prompter, scene), _whole(scene))):
        try:
            (prompt,) = prompter.students([form])
        except CraftError as error:
            refusal = CallRefused(str(error))
            continue
        if prompter.fits(prompt):
            return prompt
        refusal = CallRefused(
            f"This model's maximum context length is {prompter.max_tokens} tokens (prompt.max_tokens), "
            f"and the messages take {len(prompt.ids) - prompt.hint_tokens}.",
            "out_of_tokens",
        )
    return refusal


def _whole(scene: Scene) -> Scene:
    return replace(scene, task=task_of(scene), past=()) if scene.call else scene


def _extended(prompter: Prompter, scene: Scene) -> Scene | None:
    call = scene.call
    if call is None or call.follows is None or not _shown_in_place(prompter, call):
        return None
    observation = Observation("", messages=call.new_messages)
    return replace(scene, task=task_of(scene), observation=observation, past=[scene.past[call.follows]])


def _shown_in_place(prompter: Prompter, call: Call) -> bool:
    """Some templates move a later system message to the top, or leave it out."""
    unusual = [message for message in call.new_messages if message["role"] not in ("user", "tool")]
    if not unusual:
        return True
    try:
        text, _ = prompter.chat.bridge(call.new_messages, call.tools, call.chat_options)
    except CraftError:
        return False
    return all(prompter.chat.as_text(message["content"]).strip() in text for message in unusual)
