"""What a fit does for parameters that vary by site: their start, penalties and training."""
