"""Parameters, errors, tables and progress bars, which every other package uses."""
