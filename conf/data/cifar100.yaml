name: cifar100
flip: true
