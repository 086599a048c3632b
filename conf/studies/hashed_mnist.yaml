dataset: mnist
epochs: 10
sizes: [784, 392, 196, 98, 49]
straight_through_sizes: [784, 49]
