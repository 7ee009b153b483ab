"""Differential privacy: what a study costs, and the noise that goes with that."""
