"""What the coordinator and the sites share of extending an external model."""
