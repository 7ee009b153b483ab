"""Reading a site's files, frames and databases."""
