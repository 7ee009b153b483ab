"""Multiple imputation across sites, from masked sums."""
