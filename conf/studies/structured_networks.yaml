dataset: mnist
hidden: [16, 32, 64, 128, 256, 512, 1024, 2048, 4096]
epochs: 2
