"""Readers of the files that people write: YAML and JSON, edge lists, and those of cnqs."""
