"""The values, multipliers and gradients of a constraint's rows. Start at `rows.Rows`."""
