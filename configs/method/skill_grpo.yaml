# @package _global_
# GRPO with the skills in the student's prompt, evaluated with and without them.
defaults:
  - grpo@method
  - _self_

method:
  _target_: craft.methods.grpo.SkillGrpo

evaluation:
  with_skills: true
