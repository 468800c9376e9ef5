"""The public functions: each checks its arguments, fits, and wraps the result."""
