rule:
  _target_: my_radio.BestOnAverage
