"""One regression model from many sites' patients, without sharing a record."""
