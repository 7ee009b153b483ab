"""A study's record from submission to its end, across versions and restores."""
