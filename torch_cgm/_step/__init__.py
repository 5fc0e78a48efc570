"""One step of the method. Start at `step.solve_step`."""
