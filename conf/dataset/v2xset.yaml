# Splits: train, validate, test. Roadside units have negative ids.
root: null
