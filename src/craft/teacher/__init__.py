"""What the teacher is, what it is shown, and what it makes of the student's replies."""

from craft.teacher.teacher import Teacher

__all__ = ["Teacher"]
