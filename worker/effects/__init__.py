"""Propensity scores and weights at a site, and the sums behind a treatment's effect."""
