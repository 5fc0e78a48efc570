"""A differentiated constraint, which takes each sample through stages 1 to 3."""
