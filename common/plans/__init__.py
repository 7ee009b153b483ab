"""A plan: all the analyses of a paper, in one text that each site approves once."""
