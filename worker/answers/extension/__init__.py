"""A site's work in extending an external model."""
