# @package _global_
# Per-image selection, with all layers replaced at once.
defaults:
  - override /selector: calibrated

selector:
  core: 0.75
schedule:
  gap: 0
