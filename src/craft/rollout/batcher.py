"""Runs episodes' coroutines, and does in batches what they wait for.

An episode awaits `observed`, `prompted` and `sampled`. Each is resumed at a fixed point of the batcher's
loop, and not by an event loop's timing, so the same episodes give the sampler the same batches.
"""

import types
from collections import deque
from collections.abc import Callable, Coroutine, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from craft.envs import Observation
from craft.envs.calls import CallRefused
from craft.policy.prefix_tree import prefix_order
from craft.rollout.calls import prompts_for
from craft.rollout.prompts import Prompt, Prompter, Scene
from craft.rollout.steps import Step, Steps
from craft.samplers import Completion, Request, Sampler

Playing = Coroutine[Step | Scene | Request, Any, None]


@types.coroutine
def observed(step: Step) -> Generator[Step, Observation | BaseException, Observation]:
    """Raises what the step raises."""
    outcome = yield step
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome


@types.coroutine
def prompted(scene: Scene) -> Generator[Scene, Prompt | CallRefused, Prompt | CallRefused]:
    return (yield scene)


@types.coroutine
def sampled(request: Request) -> Generator[Request, Completion, Completion]:
    """The batcher gives the request its id."""
    return (yield request)


class Batcher:
    """For one rollout."""

    def __init__(
        self, sampler: Sampler, prompter: Prompter, steps: Steps, report: Callable[[], None]
    ) -> None:
        self._sampler, self._prompter, self._steps, self._report = sampler, prompter, steps, report
        self._tokenising = ThreadPoolExecutor(1)
        self._open: dict[int, Playing] = {}
        self._scenes: dict[int, Scene] = {}
        self._prompting: tuple[list[int], Future[Sequence[Prompt | CallRefused]]] | None = None
        self._requests: list[Request] = []
        self._sampling = 0

    def run(self, play: Callable[[int], Playing], count: int, max_open: int) -> None:
        """`play` is given each episode's index."""
        unstarted = deque(range(count))
        try:
            while unstarted or self._open:
                self._report()
                while unstarted and len(self._open) < max_open:
                    index = unstarted.popleft()
                    self._open[index] = play(index)
                    self._resume(index, None)
                self._hand_out_prompts()
                for index, outcome in self._steps.outcomes(self._is_idle):
                    self._resume(index, outcome)
                self._tokenise()
                self._sample()
        finally:
            self._steps.close()
            self._tokenising.shutdown()
            self._sampler.finish()

    def _resume(self, index: int, answer: object) -> None:
        """Runs the episode up to the next thing that it waits for."""
        try:
            wanted = self._open[index].send(answer)
        except StopIteration:
            del self._open[index]
            return
        if isinstance(wanted, Step):
            self._steps.start(index, wanted)
        elif isinstance(wanted, Scene):
            self._scenes[index] = wanted
        else:
            self._requests.append(replace(wanted, id=index))

    def _is_idle(self) -> bool:
        return not (self._scenes or self._requests or self._sampling)

    def _tokenise(self) -> None:
        """During one poll of the sampler. Always one, so that batches repeat."""
        if self._scenes:
            scenes, self._scenes = self._scenes, {}
            prompts = self._tokenising.submit(prompts_for, self._prompter, list(scenes.values()))
            self._prompting = list(scenes), prompts
        if self._is_idle():
            self._hand_out_prompts()

    def _hand_out_prompts(self) -> None:
        if self._prompting:
            (indices, prompts), self._prompting = self._prompting, None
            for index, prompt in zip(indices, prompts.result(), strict=True):
                self._resume(index, prompt)

    def _sample(self) -> None:
        requests, self._requests = self._requests, []
        self._sampling += len(requests)
        # Neighbours in this order share prefixes, which is what prefill and the prefix cache reuse.
        self._sampler.submit([requests[i] for i in prefix_order([request.prompt for request in requests])])
        for completion in self._sampler.poll() if self._sampling else ():
            self._sampling -= 1
            self._resume(completion.id, completion)
