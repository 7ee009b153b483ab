"""Forward selection by cross-validation."""
