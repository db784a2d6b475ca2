# Splits: train, val, test. The format brings its own ranges and classes.
format: v2xreal
root: null
