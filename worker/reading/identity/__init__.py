"""Recognises a row that was seen before, or that appears twice."""
