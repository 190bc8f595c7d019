"""Evaluations that test the models: the noise and slopes of each output, and the verdict."""
