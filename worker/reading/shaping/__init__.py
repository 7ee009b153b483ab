"""Makes a row for each patient, derives columns, and splits a table into sites."""
