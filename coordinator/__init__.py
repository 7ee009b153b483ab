"""The coordinator's state machines. It sees totals only."""
