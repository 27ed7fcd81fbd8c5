"""Runs the epochs of a training: on labelled images, or on a user's own batches."""
