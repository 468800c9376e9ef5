"""The distribution of a new response, given its row of X."""
