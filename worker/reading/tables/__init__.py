"""The table that every file format is reduced to, and a site's settings for reading it."""
