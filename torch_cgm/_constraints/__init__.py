"""An optimizer's constraints. A value comes in at `handle.Constraint.term`."""
