"""Whole trainings on defaults, each against an exact answer or a tuned peer's stored result."""
