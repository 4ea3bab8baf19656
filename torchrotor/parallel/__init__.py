"""Processes and threads: finding them, joining them, sharing the cores, and what ranks compute together."""
