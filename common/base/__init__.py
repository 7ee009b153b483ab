"""What every other folder uses: limits, records, names and typed files."""
