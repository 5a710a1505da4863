# An importance-weighted KL penalty towards the teacher.
defaults:
  - grpo
  - _self_

_target_: craft.methods.skill_sd.SkillSd
skill_sd:
  weight: 0.001
