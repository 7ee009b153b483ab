"""Looking at one site's data without a federation."""
