"""What a fitting function returns.

`fit`, `kinds`, `linear_fit` and `collection` are the public classes. They document each result, and hand their
`record.Fit` to the module that computes it: `statistics`, `predictions`, `distribution`, `effects`, `refitting`,
`summary`, `comparison`, `plots` or `storage`.
"""
