"""Studies, models and results."""
