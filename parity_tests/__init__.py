"""Live comparisons with R, through rpy2."""
