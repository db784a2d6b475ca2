# Splits: train, validate, test. Roadside units have negative ids, and are helpers only.
root: null
