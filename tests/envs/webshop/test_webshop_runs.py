"""WebShop under the real training loop."""

import pytest

from craft.config import compose
from craft.envs.webshop import nouns
from craft.errors import CraftError
from craft.experiment import resolve

pytestmark = [pytest.mark.slow, pytest.mark.extras]


def test_a_resume_never_switches_the_source_of_nouns(folder, tiny_model, tmp_path, monkeypatch):
    from support import metrics, run

    if nouns.resolve("auto") != "spacy":
        pytest.skip("spaCy's en_core_web_sm is not installed")
    overrides = [
        *("experiment=webshop_qwen3b", f"model.path={tiny_model()}", "sampler=transformers", "trainer=cpu"),
        *(f"env.data_dir={folder}", "env.test_goals=2", "method=grpo", "callbacks.report=null"),
        *("rollout.tasks_per_step=1", "rollout.group_size=2", "rollout.max_turns=1"),
        *("rollout.max_response_tokens=2", "env.nouns=auto"),
    ]
    with monkeypatch.context() as before_spacy:
        before_spacy.setattr(nouns, "entry_points", lambda group: [])
        run(tmp_path / "run", *overrides, "steps=1")
    with pytest.raises(CraftError, match=r"nouns.*approximate.*spacy"):
        run(tmp_path / "run", *overrides, "steps=2", "ckpt_path=last")
    run(tmp_path / "run", *overrides, "steps=2", "ckpt_path=last", "env.nouns=approximate")
    assert {"val/score", "val/success"} <= metrics(tmp_path / "run")[2].keys()


def test_without_spacy_the_papers_experiment_is_refused_before_any_download(monkeypatch):
    monkeypatch.setattr(nouns, "entry_points", lambda group: [])
    monkeypatch.setattr("craft.envs.webshop.sources.Sources.fetch", lambda *_: pytest.fail("It downloads."))
    with pytest.raises(CraftError, match="pip install spacy && python -m spacy download en_core_web_sm"):
        resolve(compose(["experiment=webshop_qwen3b", "trainer=cpu", "sampler=transformers"]))
