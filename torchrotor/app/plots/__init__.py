"""Figures of what a run folder holds."""
