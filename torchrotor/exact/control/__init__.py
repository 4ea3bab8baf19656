"""What watches over a solve: its limits, its progress lines, and the saving of its vectors."""
