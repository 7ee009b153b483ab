"""A treatment's effect: the propensity model, the estimators and their diagnostics."""
