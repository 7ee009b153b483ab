"""`fedlogit demo`."""
