"""The steps that studies are made of. `analysis.py` lists them."""
