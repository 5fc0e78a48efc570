"""Constraints on the parameters themselves, which are met by projection."""
