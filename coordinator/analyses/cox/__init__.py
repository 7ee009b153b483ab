"""What a Cox model needs beyond the fit that every family has."""
