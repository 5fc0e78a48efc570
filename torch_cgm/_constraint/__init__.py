"""What every constraint has: a handle, bounds and settings."""
