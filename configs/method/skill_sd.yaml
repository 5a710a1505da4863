# Skill-SD, which adds to GRPO an importance-weighted KL penalty towards the teacher.
defaults:
  - grpo
  - _self_

_target_: craft.methods.skill_sd.SkillSd
skill_sd:
  # The weight of the penalty towards the teacher.
  weight: 0.001
