"""The runtime that drives protocol logic, and its store."""
