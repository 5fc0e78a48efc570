"""The optimistic, extragradient and adaptive methods. The plain step needs none of this."""
