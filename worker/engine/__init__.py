"""Answers the coordinator's tasks, each once, on the rows that the study first saw."""
