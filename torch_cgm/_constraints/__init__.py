"""Constraints: what the user registered, and what each contributes to a step."""
