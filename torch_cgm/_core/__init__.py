"""Errors, options, tuned constants, and the parameters with the ranks that hold them."""
