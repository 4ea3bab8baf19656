"""What each command does, from a checked config to a run folder and a summary."""
