"""Turns cells into the numbers, levels and dates that a study needs."""
