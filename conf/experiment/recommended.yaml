# @package _global_
# Per-image selection, with all layers replaced at once and their tables refitted every epoch.
defaults:
  - override /selector: calibrated

selector:
  core: 0.75
  tables: 32
schedule:
  gap: 0
  refit: true
