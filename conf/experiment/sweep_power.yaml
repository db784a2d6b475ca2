# @package _global_
# Every scheme from a dead link to a strong one, with the default deadline.
sweep:
  scheme: [refined, vanilla, naive, digital_sparse, digital, late, early, feedback_only, ego_only]
  power_dbm: [-40, -30, -25, -20, -15, -10, 20]
