"""Stage 1: what the training loop reports becomes a sample."""
