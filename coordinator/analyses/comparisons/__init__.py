"""What is compared within a model: subgroups, and combinations of coefficients."""
