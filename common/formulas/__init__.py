"""Formulas, the data dictionary, and the design matrix that they give."""
