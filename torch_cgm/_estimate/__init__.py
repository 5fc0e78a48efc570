"""Stage 2: what is believed of each row: its value, its multiplier, and how far to trust it."""
