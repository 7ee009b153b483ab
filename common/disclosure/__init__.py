"""The disclosure rules that the coordinator and the sites share."""
