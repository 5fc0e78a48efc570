"""Gradients of a constraint's rows, through ordinary, compiled, checkpointed or sharded graphs."""
