"""The likelihoods of a model whose parameters vary by site.

The surfaces and the margin are evaluated once for each observation, and give a table of a few
columns. The loop over terms returns its derivatives in the columns of each term's members. One
scatter and one reverse pass then give the gradient, whatever the number of coefficients.
"""
