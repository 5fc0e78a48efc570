"""Base optimizers. Each takes its own step u, and says in which metric P it took it."""
