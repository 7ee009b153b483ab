"""An analyst's side of a federation."""
