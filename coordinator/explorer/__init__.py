"""The coordinator's half of EXPLORER."""
