"""Arrays in, arrays out. Shapes are given as in the docstrings: n subjects, b draws in a batch."""
