"""A fit from end to end, and its file."""
