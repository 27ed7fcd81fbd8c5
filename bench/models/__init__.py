"""These modules estimate times on hardware that was not measured."""
