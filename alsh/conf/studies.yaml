# The studies at the scale of the cpu profile. Other profiles override what differs.
# `overrides` apply to each run that a study trains; those on the command line win over them.
studies:
  datasets: [cifar10, cifar100]
  models: [alexnet, vgg11]
  trained_timing: { batches: 9, single_images: 61 }

  batch_time: { trials: 5, batches: 2, batch_size: 64, width: 1.0 }
  layer_time: { batches: 3, batch_size: 8, width: 1.0 }
  top_replacement:
    selectors: [thesis, vote]
    overrides: [schedule.replacements=1, schedule.post_epochs=2]
    tuned: {}
  deep_replacement:
    selectors: [thesis, vote, calibrated]
    overrides: []
    tuned: # further overrides, by selector and model
      calibrated-alexnet:
        - selector.keep=[0.62,0.5,0.5,0.5]
        - selector.core=[1,0.75,0.5,0.25]
        - selector.tables=32
        - schedule.refit=true
        - schedule.gap=0
        - schedule.post_epochs=${studies.deep_replacement.epochs.alexnet}
      calibrated-vgg11:
        - selector.keep=[0.75,0.72,0.625,0.56,0.47,0.375,0.375,0.44]
        - selector.core=[1,1,1,1,0.6,0.3,0,0]
        - selector.tables=48
        - schedule.replacements=8
        - schedule.refit=true
        - schedule.gap=0
        - schedule.post_epochs=${studies.deep_replacement.epochs.vgg11}
    epochs: { alexnet: 16, vgg11: 22 } # as many in all as the other selectors get
  buckets:
    dataset: mnist
    trials: 5
    overrides:
      - data.shift=0
      - data.validation=0.01
      - baseline.optimizer=adam
      - baseline.lr=0.002
      - baseline.epochs=1
      - baseline.epoch_images=${studies.buckets.images}
      - retrain.epoch_images=${studies.buckets.images}
      - retrain.distillation=0
      - schedule.gap=0
      - schedule.post_epochs=1
    images: 10000

  bench:
    models: [vgg11, alexnet]
    width: 1.0
    threads: [1, 2]
    rounds: [[1, 31], [64, 3]] # batch size, timed rounds
    repeats: { alexnet: 3 } # its calls are short, and so noisier
  runtimes:
    models: [vgg11, alexnet, resnet18]
    peers: [pytorch, torch.compile, onnxruntime, openvino, ncnn]
    width: 1.0
    keep: 0.5
    calibration_images: 32
    threads: [1, 2]
    rounds: [[1, 15], [64, 1]]

  schedules:
    overrides:
      - model.width=0.25
      - baseline.epochs=${studies.frontier.baseline_epochs}
      - retrain.epoch_images=3200
      - schedule.post_epochs=6
    variants: # about 18 epochs each
      constant: [schedule=constant, schedule.gap=2]
      growing: [schedule=growing, schedule.gap=0, schedule.post_epochs=3]
      plateau: [schedule=plateau, schedule.gap=3, schedule.post_epochs=4]
      tables: [schedule=tables, schedule.gap=1, schedule.post_epochs=5]
      constant, never rehashed: [schedule.gap=2, schedule.update=never]
      constant, lower rate: [schedule.gap=2, retrain.lr=0.0003]
      constant, higher rate: [schedule.gap=2, retrain.lr=0.002]
  families: { batches: 4, multiprobe: [1, 4] }
  selection:
    keep: [0.9, 0.75]
    tables: 36 # of calibrated without retraining
    retrained_rivals: [fixed, l1, torch-pruning]
    # Fixed sets validate better with wider late layers than calibrated has.
    rival_keep: [0.633, 0.633, 0.568, 0.568, 0.538, 0.478, 0.538, 0.633]
  frontier:
    methods: [thesis, vote, calibrated, l1, random, oracle, fixed, torch-pruning]
    keep: [0.9, 0.75, 0.5]
    seeds: 3
    timed_batches: 7
    baseline_epochs: 12
    epochs: 6
    images: 12000 # per epoch of retraining
    overrides:
      - model.width=0.25
      - baseline.epochs=${studies.frontier.baseline_epochs}
      - retrain.epoch_images=${studies.frontier.images}
      - schedule.post_epochs=${studies.frontier.epochs}
      - schedule.update=never
      - schedule.calibration_images=2048
    tuned: # with retraining only
      calibrated:
        - selector.core=[1,1,1,0.75,0.5,0.25,0]
        - selector.tables=32
        - schedule.refit=true

  hashed_mnist:
    dataset: mnist
    epochs: 10
    sizes: [784, 392, 196, 98, 49]
    straight_through_sizes: [784, 49]
  spinner_speed:
    projections: [toeplitz-d2hd1, skew-circulant-d2hd1, hdghd2hd1, hd3hd2hd1, fastfood, kac]
    powers: [9, 10, 11, 12, 13, 14, 15]
    batch_size: 64
    rounds: 21
  cross_polytope:
    projections: &spinners [gaussian, circulant-d2hd1, toeplitz-d2hd1, skew-circulant-d2hd1, hdghd2hd1, hd3hd2hd1]
    features: 256
    dimension: 64
    runs: 100
    pairs: 20000 # per interval of distance, over all runs
  kernel_approximation:
    dataset: usps
    projections: *spinners
    sigma: 9.4338
    counts: [16, 64, 256, 1024]
    runs: 10
  newton_sketch:
    projections: [gaussian, circulant-d2hd1, hd3hd2hd1]
    rows: 16384
    features: 64
    sketch_factor: 6 # rows of the sketch, per feature
    timed_features: [16, 64, 256, 1024]
    rounds: 3
  structured_networks:
    dataset: mnist
    hidden: [16, 32, 64, 128, 256, 512, 1024, 2048, 4096]
    epochs: 2

  lsh_search: { dataset: cifar10, side: 8, queries: 1000, tables: 16, extra_bits: 0, probes: [1, 4, 16, 48] }
  lsh_linear:
    mlp:
      dataset: mnist
      hidden: 1000
      keep: 0.1
      epochs: 5
      lr: 0.003
      layer: { rank: 32, tables: 128, bits: 5 }
    wide:
      outputs: [1000, 3000, 10000, 30000, 100000]
      features: 128
      batch_size: 128
      noise: 1.0
      active: 64
      steps: 200
      lr: 0.01
      layer: { tables: 16 }
    classifier: { keep: [0.5, 0.25, 0.1], width: 1.0, rounds: 21 }
  representer:
    datasets: [adult, phishing, skin, abalone, susy, yearmsd]
    steps: 1200
    other_reductions: [20, 200] # for the figure
    candidates: # the one closest to the network on the validation rows is scored
      - { kernel: { dimension: 4, bits: 1, width: 0.5 }, columns: 6 }
      - { kernel: { dimension: 4, bits: 1, width: 1.0 }, columns: 8 }
      - { kernel: { dimension: 8, bits: 2, width: 2.0 }, columns: 16 }
    own: # set path to study your own LIBSVM or CSV file instead
      path: null
      test_path: null
      label: null
      task: auto
      hidden: [256, 128]
      reduction: 20
    known: # networks and reductions are the paper's
      adult: { files: [a9a, a9a.txt], test_files: [a9a.t], task: classification, hidden: [512, 256, 128], reduction: 114 }
      phishing: { files: [phishing, phishing.txt], task: classification, hidden: [512, 256, 128], reduction: 51 }
      skin: { files: [skin_nonskin, skin_nonskin.txt], task: classification, hidden: [256, 128, 64], reduction: 17.8 }
      abalone: { files: [abalone, abalone.txt], task: regression, hidden: [256, 128], reduction: 46 }
      susy: { files: [SUSY, SUSY.csv], label: first, task: classification, hidden: [1024, 512, 256, 128, 64], reduction: 14 }
      yearmsd:
        files: [YearPredictionMSD, YearPredictionMSD.txt]
        test_files: [YearPredictionMSD.t]
        label: first
        task: regression
        hidden: [1024, 512, 256, 128]
        reduction: 50
      breast-cancer: { sklearn: breast_cancer, task: classification, hidden: [256, 128], reduction: 30 }
      wine: { sklearn: wine, task: classification, hidden: [256, 128], reduction: 30 }
      diabetes: { sklearn: diabetes, task: regression, hidden: [256, 128], reduction: 30 }
