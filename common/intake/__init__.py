"""Where a study enters a party: loading it, and the checks that need no data."""
