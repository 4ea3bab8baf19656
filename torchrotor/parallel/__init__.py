"""Several processes: finding them, joining them, and what they compute together."""
