"""A site's side of plans: what it has approved, and holding every request to that."""
