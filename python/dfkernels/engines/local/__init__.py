"""Trains a ``LocalNetwork``: a user's own modules, under autograd."""
