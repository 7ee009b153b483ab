"""A site's rows, and the arithmetic on them."""
