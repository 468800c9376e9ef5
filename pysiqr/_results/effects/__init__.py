"""Corrected effects of variables: overall, by group and at given values; their tables and their tests."""
