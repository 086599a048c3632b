name: cifar10
flip: true
