models: [vgg11, alexnet]
width: 1.0
threads: [1, 2]
rounds: [[1, 31], [64, 3]] # batch size, timed rounds
repeats: { alexnet: 3 } # its calls are short, and so noisier
