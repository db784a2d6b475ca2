# @package _global_
# The three built-in power rules on weak links, with and without the pairing.
sweep:
  scheme: [refined, vanilla]
  power_dbm: [-30, -25, -20, -15, -10, -5, 0]
  variants: ["", link.power_rule=truncated, link.power_rule=mmse]
