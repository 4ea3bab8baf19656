"""The lowest levels, or the propagator, of an operator on a fixed basis."""
