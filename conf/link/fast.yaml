# Dealt blocks, spare subcarriers, I and Q, selection, admission and power control: the defaults.
{}
