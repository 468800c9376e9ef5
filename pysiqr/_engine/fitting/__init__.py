"""Minimising a loss over the terms of a model, and choosing the model: starts, smoothness and columns."""
