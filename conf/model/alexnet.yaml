name: alexnet
size: ${profile.model.size}
width: ${profile.model.width}
batchnorm: ${profile.model.batchnorm}
dropout: ${profile.model.dropout}
activation: relu # relu, softshrink, hardshrink or tanh
weights: ${profile.model.weights} # null, imagenet or a state dict's file
