"""The plain step: `linearise`, then `solve`, then `commit`."""
