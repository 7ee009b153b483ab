"""A party as a process that runs for months."""
