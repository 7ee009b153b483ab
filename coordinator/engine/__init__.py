"""Runs routines: their requests become exchanges with the sites, and survive a crash."""
