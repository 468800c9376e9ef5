"""The estimation algorithms: arrays in, dataclasses out."""
