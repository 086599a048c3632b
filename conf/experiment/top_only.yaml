# @package _global_
# Only the top convolution, as in Table 5.3.
schedule:
  replacements: 1
