"""What every layer may need, and no physics: errors, checks, defaults, files, memory, signals and devices."""
