# @package _global_
profile:
  name: quick
  differences: >-
    A scaled-down check, not a reproduction: 5,000 MNIST digits, quarter-width models trained from
    scratch for a few epochs, and few timing batches. Table 5.1 and Figures 5.1 to 5.5 time the
    thesis's full-size models.
  model: { size: 32, width: 0.25, batchnorm: true, dropout: 0.0, weights: null }

data:
  validation: 0.1
baseline:
  epochs: 5
  batch_size: 64
  lr: 0.05
schedule:
  post_epochs: 2
  calibration_images: 1024

studies:
  datasets: [digits]
  trained_timing: { batches: 5, single_images: 21 }
  batch_time: { batches: 1, trials: 2, by_model: { alexnet: { batches: 5 } } }
  layer_time: { batches: 2, batch_size: 4, by_model: { alexnet: { batch_size: 32 } } }
  training_speed: { steps: 3 }
  deep_replacement:
    selectors: [thesis, author_march, vote, calibrated]
    epochs: { alexnet: 5, vgg11: 8 }
  retraining_length:
    cells:
      - { dataset: digits, epoch_images: 256, seeds: 2 }
      - { dataset: digits, epoch_images: 1024, seeds: 1 }
    single_images: 200
  equal_budget:
    datasets: [digits]
    seeds: 2
    trial: [retrain.epoch_images=640, schedule.post_epochs=1]
  buckets: { dataset: digits, trials: 2, images: 2000 }
  bench: { rounds: [[1, 11]] }
  runtimes:
    trained: []
    calibration_images: 16
  networks: { trained: [alexnet, squeezenet1_1, resnet50], trained_peers: [], untrained: [mobilenet_v2], hold_to_avx2: false, rounds: 11 }
  accelerate:
    networks: [alexnet]
    untrained: []
    agreements: [0.9]
    float_agreements: [0.9]
    repeats: 3
    loads: []
    calibration_images: 256
    test_images: 500
    head_images: 1000
    rounds: 11
    arithmetic: { networks: [] }
  shipping: { networks: [{ name: alexnet, max_mb: null }], peers: [onnxruntime], agreement: 1, calibration_images: 16, int8_images: 8, test_images: 200, head_images: 1000, processes: 3, rounds: 11 }
  frontier: { keep: [0.75, 0.5], seeds: 1, baseline_epochs: 5, epochs: 2, images: 2000 }
  hashed_mnist: { dataset: digits, epochs: 5, straight_through_sizes: [49] }
  spinner_speed: { powers: [9, 10, 11, 12] }
  cross_polytope: { runs: 10, pairs: 2000 }
  kernel_approximation: { dataset: digits, runs: 3 }
  newton_sketch: { rows: 2048, features: 16, timed_features: [16, 64] }
  structured_networks: { dataset: digits, hidden: [16, 128, 1024] }
  lsh_search: { dataset: digits, side: 14, queries: 500, crops: { counts: [] }, sentences: { count: 0 }, tokens: { model: null } }
  lsh_linear:
    mlp: { dataset: digits }
    wide: { outputs: [1000, 10000], steps: 50 }
    classifier: { width: 0.25, rounds: 7 }
  representer: { datasets: [breast-cancer, wine, diabetes], steps: 200, other_reductions: [60] }
