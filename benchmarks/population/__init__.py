"""Ordinary trainings drawn at random, to count the runs that go badly wrong."""
