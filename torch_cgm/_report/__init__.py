"""Whether the constraints hold. It listens to their measurements, and no step depends on it."""
