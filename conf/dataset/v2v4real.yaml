# Poses are 4 x 4 matrices. See docs/data.md for the frame of the labels.
root: null
