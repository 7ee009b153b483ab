"""Discrimination and calibration, of a fit or of a given model."""
