# @package _global_
# AP against airtime for every scheme.
defaults:
  - override /dataset: unseen

sweep:
  scheme: [refined, digital_sparse]
  variants:
    - ""
    - link.airtime_budget_ms=0.15
    - link.airtime_budget_ms=0.3
    - link.airtime_budget_ms=0.6
    - link.airtime_budget_ms=1.2
    - scheme=greedy
    - scheme=optimal
    - scheme=vanilla
    - scheme=naive
    - scheme=digital
    - scheme=late
    - scheme=perfect
    - scheme=ego_only
