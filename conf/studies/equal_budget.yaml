datasets: [cifar10]
seeds: 3
shared_dense: true # false trains a dense model for each seed
overrides: []
methods:
  thesis: [selector=thesis]
  vote: [selector=vote]
  calibrated: [selector=calibrated]
equalized: [thesis] # these also run with schedule.equalize=true, and their chosen candidate
# The search. Each method tries every pair of an order and a rate, and keeps the best on validation.
rates: [0.001, 0.0003]
orders: [gradual, at once] # at once: no gap, and as many epochs in all
trial: [retrain.epoch_images=2560, schedule.gap=1, schedule.post_epochs=2]
