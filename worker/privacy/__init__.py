"""A site's part in a study with differential privacy."""
