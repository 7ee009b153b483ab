"""The site's half of EXPLORER."""
