import math
from dataclasses import FrozenInstanceError, replace
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from pydantic import ValidationError

from craft.methods import Grpo, Term, checked

CONFIGS = Path(__file__).parents[2] / "configs"
# Teacher pass, rivals, skills in the student's prompt, controller.
DECLARED = {
    "grpo": (False, 0, False, False),
    "skill_grpo": (False, 0, True, False),
    "sdar": (True, 0, False, False),
    "grpo_opsd": (True, 0, False, False),
    "opsd": (True, 0, False, False),
    "skill_sd": (True, 0, False, False),
    "rlsd": (True, 0, False, False),
    "token_cringe": (True, 5, False, False),
    "adaptive_cringe": (True, 5, False, True),
    "craft": (True, 0, False, True),
}


@pytest.mark.parametrize("name", DECLARED)
def test_what_each_method_asks_of_the_trainer(build, at_step, tokens, name):
    method = build(name)
    controlled = method.control_law is not None
    assert (
        method.needs.teacher,
        method.needs.rivals,
        method.collection.skills_in_prompt,
        controlled,
    ) == DECLARED[name]
    assert method.needs_reference
    free = build(name, kl_weight=0)
    assert free.needs_reference == controlled
    given = replace(
        tokens,
        ref=tokens.ref if free.needs_reference else None,
        teacher=tokens.teacher if free.needs_teacher else None,
        rival=tokens.rival if free.needs.rivals else None,
    )
    assert ("loss/kl" in free.terms(given, at_step(free))) == controlled


@pytest.mark.parametrize("name", sorted(DECLARED.keys() - {"opsd", "grpo_opsd"}))
def test_yaml_and_python_defaults_agree(build, name):
    method = build(name)
    assert method == type(method)()


@pytest.mark.parametrize("name", DECLARED)
def test_every_key_refuses_nonsense_by_name(build, composed, name):
    settings = OmegaConf.to_container(composed(name).method, resolve=True)
    kind = type(build(name))
    del settings["_target_"]
    for section in [settings, *(value for value in settings.values() if isinstance(value, dict))]:
        for key, value in list(section.items()):
            for bad in (math.nan, math.inf, -1, "yes please", None, [1]):
                section[key] = bad
                with pytest.raises(ValidationError, match=key):
                    kind(**settings)
            section[key] = value
        section["mistyped"] = 1
        with pytest.raises(ValidationError, match="mistyped"):
            kind(**settings)
        del section["mistyped"]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("temperature", 0),
        ("temperature", True),
        ("rho_target", 0),
        ("rho_target", 1),
        ("gate_threshold", 1.5),
        ("min_group_size", 1),
        ("ema_decay", 1),
        ("lambda_min", 0.5),
        ("mu_max", 0.001),
    ],
)
def test_values_just_out_of_range(build, key, value):
    with pytest.raises(ValidationError, match=key):
        build("craft", craft={key: value})


@pytest.mark.parametrize(
    "choice",
    [
        "[sdar,craft]",
        "[craft,opsd]",
        "[token_cringe,skill_sd]",
        "[rlsd,adaptive_cringe]",
        "token_cringe +method.craft.enable=true",
        "craft +method.sdar.weight=0.01",
        "sdar +ablation=a1",
        "grpo +ablation=a6",
    ],
)
def test_two_distillation_terms_are_refused(build, choice):
    with pytest.raises(ValidationError, match="at most one distillation term"):
        build(*choice.split())


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("a1", {"phase_aware": False, "polarized_kl": False}),
        ("a2", {"polarized_kl": False}),
        ("a3", {"phase_aware": False}),
        ("a4", {"beta_pos": 2, "beta_neg": 2}),
        ("a5", {"temperature": 0.5}),
        ("a6", {"min_group_size": 999}),
        ("a7", {"kl_swap": True}),
    ],
)
def test_each_ablation_changes_only_its_own_keys(build, name, changed):
    assert build("craft", f"+ablation={name}") == build("craft", craft=changed)


@pytest.mark.parametrize(("name", "keys"), [("a4", ["beta_pos", "beta_neg"]), ("a5", ["temperature"])])
def test_sweeps_move_their_keys(build, name, keys):
    with initialize_config_dir(str(CONFIGS), version_base=None):
        config = compose(overrides=["+method=craft", f"+ablation={name}"], return_hydra_config=True)
    ((swept, values),) = config.hydra.sweeper.params.items()
    last = values.split(",")[-1]
    assert build("craft", f"+ablation={name}", f"{swept}={last}") == build(
        "craft", craft=dict.fromkeys(keys, float(last))
    )


def test_settings_outside_the_method(composed):
    assert composed("skill_grpo").evaluation.with_skills
    assert composed("sdar", "+ablation=ood").rollout.holdout == 0.3
    assert composed("sdar", "+ablation=random_skills").skills.retrieval == "random"
    assert composed("skill_grpo", "++kl_weight=0.001").method.kl_weight == 0.001


def test_a_built_method_cannot_be_changed(build):
    with pytest.raises(FrozenInstanceError):
        build("craft").craft.temperature = 0


def test_a_subclass_from_outside_is_built_and_checked_like_ours(composed, at_step, tokens):
    node = OmegaConf.to_container(composed("grpo").method, resolve=True)
    del node["_target_"]

    @checked
    class Confident(Grpo):
        weight: float = 0.1

        def terms(self, tokens, coefficients):
            return super().terms(tokens, coefficients) | {"loss/own": Term(self.weight, -tokens.logp)}

    method = Confident(**node, weight=0.5)
    terms = method.terms(tokens, at_step(method))
    assert (terms["loss/own"].weight, terms["loss/kl"].weight) == (0.5, 0.01)
    with pytest.raises(ValidationError, match="weight"):
        Confident(**node, weight=math.nan)
