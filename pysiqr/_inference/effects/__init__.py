"""Average effects that hold whether or not the model does (Hirshberg and Wager 2018).

`correction` regresses a fit's residuals on a `dictionary` of features, over the rows of a `population`. `scenarios`
evaluates the corrected model at changed rows, `averages` takes the means with each row's influence on them, and
`estimates` holds what their tests need.
"""
