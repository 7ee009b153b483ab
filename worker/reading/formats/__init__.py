"""One reader for each kind of file, frame or database, all of which deliver a `Table`."""
