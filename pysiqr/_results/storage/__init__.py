"""Saved fits.

`saving` makes a fit ready, `table` turns it into JSON and back with the kinds of field in `fields`, and `files` writes
and reads that. `format_1` and `legacy` convert what older versions wrote.
"""
