"""Studies of parameters that vary by site."""
