"""Pure statistics: no rows of any site, no messages."""
