"""The coordinator's part in the disclosure rules of policy format 2."""
