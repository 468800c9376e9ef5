"""The law of a new response, given its row of X."""
