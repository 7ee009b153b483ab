"""Extending an external model with new markers (Gu et al. 2019)."""
