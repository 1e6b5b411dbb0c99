"""Define the commands. Each is a function, and its docstring is its help."""
