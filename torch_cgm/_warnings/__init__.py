"""Notices a constraint that training is not meeting. Nothing here changes a step."""
