"""The site's half of each analysis."""
