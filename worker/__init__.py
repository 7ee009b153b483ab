"""All that touches patient rows."""
