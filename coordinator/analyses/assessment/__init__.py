"""Judging a fitted model: on its own rows, and by repeating its method without each fold."""
