name: mnistnet
size: 28
width: 1.0
dropout: 0.5
activation: relu # relu, softshrink, hardshrink or tanh
threshold: 0.5 # of hardshrink
grey_mean: 0.1307 # the digits are normalised by these two
grey_deviation: 0.3081
