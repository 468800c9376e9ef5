"""Fitted models, their summaries and their plots."""
