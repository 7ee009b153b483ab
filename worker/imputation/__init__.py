"""Multiple imputation at a site. Imputed values never leave it."""
