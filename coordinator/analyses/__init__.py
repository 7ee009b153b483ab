"""The statistics of synchronous studies, written as routines that ask for pooled sums."""
