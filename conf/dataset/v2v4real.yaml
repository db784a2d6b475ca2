# Splits: train, validate, test. The format brings its own range and frame of labels.
format: v2v4real
root: null
