"""The likelihood of Vecchia (1988): each observation given its nearest earlier ones."""
