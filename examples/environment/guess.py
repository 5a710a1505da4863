import re

from craft.envs import Action, Environment, Observation, Task


class Guess(Environment):
    stop = ()  # By default a reply ends at </action>, which this game does not use.

    def __init__(self, highest: int) -> None:
        self.highest = highest

    def tasks(self, split):
        """Every fifth number is kept for evaluation."""
        numbers = [n for n in range(1, self.highest + 1) if (n % 5 == 0) == (split == "test")]
        return [Task(id=str(n), text=f"Guess my number, from 1 to {self.highest}.", data=n) for n in numbers]

    def parse(self, response):
        """The action is the reply's first number."""
        number = re.search(r"[0-9]{1,9}", response)
        return Action(number[0], valid=True) if number else Action("", valid=False)

    def play(self, task):
        """Yields what the model sees, and is sent its action. The episode's state is the local variables."""
        guess = yield Observation("Reply with one number.")
        while not guess or int(guess) != task.data:
            if guess:
                guess = yield Observation("Higher." if int(guess) < task.data else "Lower.")
            else:
                guess = yield Observation("That is not a number.")
        yield Observation("Right.", reward=1.0, done=True, success=True)
