"""From sets of points to the weights and the spread of Gaussian values given their neighbours.

Kriging, sequential simulation and the Vecchia likelihood all rest on this.
"""
