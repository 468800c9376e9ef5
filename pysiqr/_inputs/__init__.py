"""Arrays, frames, formulas and Dask collections, turned into one validated design."""
