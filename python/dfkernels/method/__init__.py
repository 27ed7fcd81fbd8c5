"""Defines Distance-Forward learning: the architecture, the equations and the random draws."""
