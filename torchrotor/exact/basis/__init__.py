"""Basis states as sorted integer keys, and their partition over the ranks."""
