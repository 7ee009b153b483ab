"""The families of models: a module for each, and one list of them."""
