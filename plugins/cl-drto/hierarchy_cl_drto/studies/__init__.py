"""The case studies of Jamaludin's thesis, chapters 2 to 4."""
