# The jobs of --multirun. Each composes its own command's config.
defaults:
  - _self_
