"""What the teacher is shown beside the student's prompt, once a group has been played."""

from dataclasses import dataclass
from typing import Literal

from craft.episode import Episode, Group
from craft.rollout.prompts import Prompter
from craft.rollout.skills import Skills


@dataclass(frozen=True)
class Hints:
    kind: Literal["skills", "sibling", "none"]
    prompter: Prompter
    skills: Skills | None

    def give(self, group: Group) -> None:
        """Sets the turns' teacher prompts. An episode with no successful sibling to show gets none."""
        for episode in group.episodes:
            if self.kind == "none":
                prompts = [turn.prompt_ids for turn in episode.turns]
            elif (hint := self.text(group, episode)) is not None:
                prompts = self.prompter.teacher_prompts(episode, hint)
            else:
                continue
            for turn, ids in zip(episode.turns, prompts, strict=True):
                turn.teacher.prompt_ids = ids

    def text(self, group: Group, episode: Episode) -> str | None:
        if self.kind == "skills" and self.skills:
            return self.skills.for_task(group.task).text
        # Never its own: a teacher that has seen the reply only copies it.
        solved = [other for other in group.episodes if other.success and other is not episode]
        if self.kind != "sibling" or not solved:
            return None
        best = max(solved, key=lambda other: (other.reward, -len(other.turns)))
        text = "\n".join(["These actions solved it:", *(turn.action for turn in best.turns)])
        tokenizer = self.prompter.tokenizer
        ids = tokenizer.encode(
            text.encode(errors="replace").decode(), add_special_tokens=False, verbose=False
        )
        limit = self.prompter.max_tokens
        return text if len(ids) <= limit else tokenizer.decode(ids[:limit])
