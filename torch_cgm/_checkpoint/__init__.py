"""The checkpoint format, and migration from earlier ones."""
