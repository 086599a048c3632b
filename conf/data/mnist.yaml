name: mnist
flip: false
