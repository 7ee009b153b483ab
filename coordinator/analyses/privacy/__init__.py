"""The analyses that have a form with differential privacy. They see only noisy totals."""
