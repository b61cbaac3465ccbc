"""From sets of points to the weights and the spread of a Gaussian value given its neighbours."""
