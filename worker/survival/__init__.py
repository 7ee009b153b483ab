"""A site's part in the pooled grid of times, and in the curves on it."""
