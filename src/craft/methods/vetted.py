"""Distils only as far as the student's own rewards show that the teacher is better."""

from craft.methods.distill import Distill
from craft.methods.settings import checked


@checked
class Vetted(Distill):
    pass
