"""What the teacher is shown beside the student's prompt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from craft.config.settings import TeacherSettings
from craft.envs import Environment, Observation
from craft.episode import Episode, Group, Hint, Task, Turn
from craft.errors import CraftError
from craft.rollout.prompts import Prompter
from craft.rollout.skills import Skills

_MEASURED_HINTS = 64


@dataclass(frozen=True)
class Hints:
    settings: TeacherSettings
    env: Environment
    prompter: Prompter
    skills: Skills | None

    @property
    def come_from_play(self) -> bool:
        return self.settings.hint in ("sibling", "feedback")

    def of_task(self, task: Task) -> Hint | None:
        """The hint that is known before the task is played."""
        if self.settings.hint == "column":
            return self.env.cell(task, self.settings.hint_column)
        return self.skills.for_task(task).text if self.skills and self.settings.hint == "skills" else None

    def of_episode(self, group: Group, episode: Episode | None) -> Hint | None:
        """For scoring one of the group's episodes, or with None for playing one more."""
        if self.settings.hint == "feedback":
            attempts = [episode] if episode else sorted(group.episodes, key=lambda other: other.success)
            said = (attempt.feedback or attempt.last_observation for attempt in attempts)
            return next((self._cut(text) for text in said if text.strip()), None)
        if self.settings.hint != "sibling":
            return self.of_task(group.task)
        # Never its own: a teacher that has seen the reply only copies it.
        if not (solved := [other for other in group.episodes if other.success and other is not episode]):
            return None
        best = max(solved, key=lambda other: (other.reward, -len(other.turns)))
        return self._cut("\n".join(["These actions solved it:", *(turn.action for turn in best.turns)]))

    def taught_turns(self, group: Group, episode: Episode) -> list[Turn]:
        """With the teacher's prompts, if there is a hint. That may come from siblings, and so only now."""
        if episode.author != "student":
            return episode.turns
        if self.settings.hint == "none":
            prompts = [turn.prompt_ids for turn in episode.turns]
        elif (hint := self.of_episode(group, episode)) is not None:
            prompts = self.prompter.teacher_prompts(episode, hint)
        else:
            return episode.turns
        return [
            replace(turn, teacher_prompt_ids=ids) for turn, ids in zip(episode.turns, prompts, strict=True)
        ]

    def most_tokens(self, tasks: Sequence[Task]) -> int | None:
        """That a task's own hint adds to its first prompt. Each hint is read, so none can fail later."""
        if self.settings.hint != "column":
            return None
        hinted = [(task, hint) for task in tasks if (hint := self.of_task(task)) is not None]
        if not hinted:
            raise CraftError(
                f"teacher.hint=column, and no training task has anything in {self.settings.hint_column!r}. "
                "Name the column with teacher.hint_column."
            )
        hinted.sort(key=lambda pair: len(str((pair[1], pair[0].text)).encode(errors="replace")))
        students = (
            (self.prompter.student(task, Observation(""), []), hint)
            for task, hint in hinted[-_MEASURED_HINTS:]
        )
        return max(self.prompter.with_hint(prompt, hint).hint_tokens for prompt, hint in students)

    def _cut(self, text: str) -> str:
        tokenizer, limit = self.prompter.tokenizer, self.prompter.max_tokens
        ids = tokenizer.encode(
            text.encode(errors="replace").decode(), add_special_tokens=False, verbose=False
        )
        return text if len(ids) <= limit else tokenizer.decode(ids[:limit])
