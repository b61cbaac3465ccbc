"""The families of one variable, a file each."""
