import json

import pytest
from shopper import oracle_actions

from craft.envs.webshop import ToyShop, WebShop
from craft.envs.webshop.toy import write_toy_files


@pytest.fixture(scope="session")
def real_shop(real_data):
    return WebShop(real_data / "webshop", nouns="approximate")


@pytest.fixture(scope="session")
def toy():
    return ToyShop()


@pytest.fixture
def folder(tmp_path):
    """The toy shop's files, free to change."""
    write_toy_files(tmp_path / "data")
    return tmp_path / "data"


@pytest.fixture
def edit(folder):
    def change_file(change, name="items_shuffle_1000.json"):
        contents = json.loads((folder / name).read_text())
        change(contents)
        (folder / name).write_text(json.dumps(contents, indent=1))

    return change_file


@pytest.fixture(scope="session")
def run():
    """The pages that a list of actions leads to, or by default the oracle's."""

    def pages(env, task, actions=None):
        play = env.play(task)
        actions = oracle_actions(env.shop, task.data) if actions is None else actions
        return [next(play), *map(play.send, actions)]

    return pages
