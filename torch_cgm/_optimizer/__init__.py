"""The public optimizers."""
