"""GLORE: Newton rounds on the sites' sums."""
