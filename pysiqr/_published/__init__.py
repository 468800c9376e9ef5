"""Each paper's algorithm, and R's, with the kernels that only they use.

The estimators are `backfit` (``siqr``), `two_step` (``lqr_index``), `idc`, `niwcqr` and `rq`. They share the links in
`curves`, the rules in `bandwidth`, and the warnings in `checks`.
"""
