"""The coordinator's half of each synchronous analysis."""
