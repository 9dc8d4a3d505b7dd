"""Between Scipion's sets and symstat's files."""
