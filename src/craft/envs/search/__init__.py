"""Search-QA: answer a question with the help of a passage retriever."""

from craft.envs.search.environment import SearchQA
from craft.envs.search.toy import ToySearchQA

__all__ = ["SearchQA", "ToySearchQA"]
