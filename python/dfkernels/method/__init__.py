"""What Distance-Forward learning is: the architecture, the equations and the random draws."""
