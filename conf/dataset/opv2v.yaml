# Splits: train, validate, test, test_culver_city. Above the splits, test is the default.
root: null
