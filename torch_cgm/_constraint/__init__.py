"""Constraints: their handles, their measurements, and what they carry between steps."""
