class Jar:
    """Each episode has a jar to itself. Its public methods are tools, but for `reset` and `get_reward`."""

    def reset(self, answer, **columns):
        """Gets the row's columns. The text that it returns is added to the prompt."""
        self.beans, self.goal = 0, int(answer)
        return " Before you answer, put that many beans into the jar."

    def add(self, beans: int) -> int:
        """Adds beans to the jar, and returns how many it holds.

        Args:
            beans: How many to add.
        """
        self.beans += beans
        return self.beans

    def get_reward(self):
        return float(self.beans == self.goal)
