"""Trade studies: a grid of parameter values, solved by workers into a table that can resume."""
