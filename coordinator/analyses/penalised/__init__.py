"""The lasso and ridge, with a given strength or one chosen by cross-validation."""
