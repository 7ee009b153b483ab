"""The pooled grid of times, and the curves on it."""
