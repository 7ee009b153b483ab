"""Where the coordinator deals with analysts."""
