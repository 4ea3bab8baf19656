"""Faster versions of a few operations that plain torch defines. `seam.py` lists them, and `choice.py` chooses."""
