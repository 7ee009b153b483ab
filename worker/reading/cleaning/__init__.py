"""What exports of any format do to a table: rows that are not patients, and altered cells."""
