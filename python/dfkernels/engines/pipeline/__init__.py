"""This engine spreads a network's layers over several ranks, as a pipeline."""
