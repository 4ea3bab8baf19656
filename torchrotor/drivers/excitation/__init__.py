"""Excited states above a trained ground state."""
