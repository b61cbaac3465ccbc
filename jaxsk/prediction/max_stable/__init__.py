"""The distribution of a max-stable field at a target, given its nearest few observations."""
