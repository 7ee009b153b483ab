"""Infers a dictionary from the data, for a caller who holds every site's file."""
