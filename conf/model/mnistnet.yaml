name: mnistnet
size: 28
width: 1.0
dropout: 0.5
activation: relu # relu, softshrink, hardshrink or tanh
