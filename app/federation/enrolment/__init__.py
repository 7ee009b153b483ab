"""Who belongs to a federation: creating it, joining it, and the files of its broker."""
