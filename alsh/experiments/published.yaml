# Every published value that a report shows. Keys nest in the order of `labels`, then the metric.

table-5.1:
  source: &thesis "Feeney 2019, Convolution Acceleration: Query Based Filter Pruning with ALSH"
  title: Seconds per batch, every convolution replaced
  labels: [dataset, model, trial]
  values:
    cifar10:
      alexnet:
        "1": { dense (s): 2.93, thesis (s): 1.81 }
        "2": { dense (s): 2.95, thesis (s): 1.86 }
        "3": { dense (s): 2.94, thesis (s): 1.74 }
        "4": { dense (s): 2.94, thesis (s): 1.87 }
        "5": { dense (s): 2.93, thesis (s): 1.89 }
        mean: { dense (s): 2.94, thesis (s): 1.83 }
        deviation: { dense (s): 0.006, thesis (s): 0.05 }
      vgg11:
        "1": { dense (s): 25.49, thesis (s): 18.88 }
        "2": { dense (s): 25.24, thesis (s): 17.32 }
        "3": { dense (s): 25.24, thesis (s): 18.41 }
        "4": { dense (s): 25.23, thesis (s): 19.5 }
        "5": { dense (s): 25.43, thesis (s): 18.57 }
        mean: { dense (s): 25.33, thesis (s): 18.54 }
        deviation: { dense (s): 0.11, thesis (s): 0.71 }
    cifar100:
      alexnet:
        "1": { dense (s): 2.94, thesis (s): 1.87 }
        "2": { dense (s): 2.94, thesis (s): 1.87 }
        "3": { dense (s): 2.94, thesis (s): 1.78 }
        "4": { dense (s): 2.94, thesis (s): 2.0 }
        "5": { dense (s): 2.95, thesis (s): 1.98 }
        mean: { dense (s): 2.94, thesis (s): 1.9 }
        deviation: { dense (s): 0.004, thesis (s): 0.08 }
      vgg11:
        "1": { dense (s): 25.23, thesis (s): 17.2 }
        "2": { dense (s): 25.23, thesis (s): 18.61 }
        "3": { dense (s): 25.25, thesis (s): 18.55 }
        "4": { dense (s): 25.34, thesis (s): 17.75 }
        "5": { dense (s): 25.29, thesis (s): 18.8 }
        mean: { dense (s): 25.27, thesis (s): 18.18 }
        deviation: { dense (s): 0.04, thesis (s): 0.61 }

figure-5.4:
  source: *thesis
  speed-up (x): 2 # about; VGG-11 on one core, with last-active-set sharing

table-5.2:
  source: *thesis
  title: Train-and-replace schedule
  labels: [dataset, model]
  values:
    cifar10:
      alexnet: { replacements: 4, gap (epochs): 35, post-epochs: 40 }
      vgg11: { replacements: 7, gap (epochs): 35, post-epochs: 40 }
    cifar100:
      alexnet: { replacements: 4, gap (epochs): 30, post-epochs: 50 }
      vgg11: { replacements: 7, gap (epochs): 35, post-epochs: 50 }

table-5.3:
  source: *thesis
  title: Replacing the top convolution
  labels: [dataset, model, method]
  values:
    cifar10:
      alexnet:
        dense: { accuracy (%): 92.52 }
        thesis: { accuracy (%): 91.81, drop (points): 0.71 }
      vgg11:
        dense: { accuracy (%): 94.58 }
        thesis: { accuracy (%): 94.1, drop (points): 0.48 }
    cifar100:
      alexnet:
        dense: { accuracy (%): 72.83 }
        thesis: { accuracy (%): 70.12, drop (points): 2.71 }
      vgg11:
        dense: { accuracy (%): 77.81 }
        thesis: { accuracy (%): 76.34, drop (points): 1.47 }

table-5.4:
  source: *thesis
  title: Deep replacement
  labels: [dataset, model, method]
  values:
    cifar10:
      alexnet:
        dense: { accuracy (%): 92.52 }
        thesis: { accuracy (%): 87.02, drop (points): 5.50 }
      vgg11:
        dense: { accuracy (%): 94.58 }
        thesis: { accuracy (%): 88.69, drop (points): 5.89 }
    cifar100:
      alexnet:
        dense: { accuracy (%): 72.83 }
        thesis: { accuracy (%): 62.31, drop (points): 10.52 }
      vgg11:
        dense: { accuracy (%): 77.81 }
        thesis: { accuracy (%): 68.34, drop (points): 9.47 }

table-5.5:
  source: *thesis
  title: Patches per bucket, by activation function
  labels: [activation, trial]
  values:
    relu:
      "1": { conv 1 max: 6559, conv 1 deviation: 1236, conv 2 max: 2021, conv 2 deviation: 500 }
      "2": { conv 1 max: 4126, conv 1 deviation: 1111, conv 2 max: 2655, conv 2 deviation: 645 }
      "3": { conv 1 max: 3776, conv 1 deviation: 911, conv 2 max: 2893, conv 2 deviation: 713 }
      "4": { conv 1 max: 3985, conv 1 deviation: 1005, conv 2 max: 2607, conv 2 deviation: 663 }
      "5": { conv 1 max: 4002, conv 1 deviation: 979, conv 2 max: 2670, conv 2 deviation: 596 }
      mean: { conv 1 max: 4489, conv 1 deviation: 1048, conv 2 max: 2569, conv 2 deviation: 623 }
    softshrink:
      "1": { conv 1 max: 4496, conv 1 deviation: 1077, conv 2 max: 2726, conv 2 deviation: 620 }
      "2": { conv 1 max: 3787, conv 1 deviation: 955, conv 2 max: 2075, conv 2 deviation: 514 }
      "3": { conv 1 max: 3857, conv 1 deviation: 971, conv 2 max: 1802, conv 2 deviation: 441 }
      "4": { conv 1 max: 4134, conv 1 deviation: 993, conv 2 max: 2194, conv 2 deviation: 455 }
      "5": { conv 1 max: 3682, conv 1 deviation: 988, conv 2 max: 2126, conv 2 deviation: 485 }
      mean: { conv 1 max: 3991, conv 1 deviation: 994, conv 2 max: 2328, conv 2 deviation: 503 }
    hardshrink:
      "1": { conv 1 max: 4346, conv 1 deviation: 1151, conv 2 max: 2215, conv 2 deviation: 543 }
      "2": { conv 1 max: 4378, conv 1 deviation: 1057, conv 2 max: 2372, conv 2 deviation: 460 }
      "3": { conv 1 max: 3875, conv 1 deviation: 992, conv 2 max: 2552, conv 2 deviation: 628 }
      "4": { conv 1 max: 3629, conv 1 deviation: 942, conv 2 max: 2092, conv 2 deviation: 434 }
      "5": { conv 1 max: 3524, conv 1 deviation: 574, conv 2 max: 2173, conv 2 deviation: 574 }
      mean: { conv 1 max: 3950, conv 1 deviation: 943, conv 2 max: 2280, conv 2 deviation: 527 }
    tanh:
      "1": { conv 1 max: 3334, conv 1 deviation: 860, conv 2 max: 1601, conv 2 deviation: 397 }
      "2": { conv 1 max: 3199, conv 1 deviation: 804, conv 2 max: 1792, conv 2 deviation: 392 }
      "3": { conv 1 max: 3732, conv 1 deviation: 951, conv 2 max: 2162, conv 2 deviation: 434 }
      "4": { conv 1 max: 3720, conv 1 deviation: 937, conv 2 max: 2084, conv 2 deviation: 403 }
      "5": { conv 1 max: 3378, conv 1 deviation: 875, conv 2 max: 1968, conv 2 deviation: 497 }
      mean: { conv 1 max: 3472, conv 1 deviation: 885, conv 2 max: 1921, conv 2 deviation: 424 }

bucket-ratios:
  source: "Feeney 2019, Table 5.5; the ratios are computed from its means"
  title: Deviation of the buckets' counts over their maximum
  labels: [activation]
  values:
    relu: { conv 1: 0.233, conv 2: 0.243 }
    softshrink: { conv 1: 0.249, conv 2: 0.216 }
    hardshrink: { conv 1: 0.239, conv 2: 0.231 }
    tanh: { conv 1: 0.255, conv 2: 0.221 }

hashed-mnist:
  source: "Parker-Holder and Gass, Compressing Deep Neural Networks: A New Hashing Pipeline Using
    Kac's Random Walk Matrices, Table 1; the means are computed from it"
  title: Hashing pipelines
  labels: [hash size]
  values:
    "784": { random: 95.75, circulant extended: 96.22, circulant short: 95.55, circulant kac: 96.15, toeplitz extended: 96.09, toeplitz short: 96.24, toeplitz kac: 96.23, mean: 96.03 }
    "392": { random: 95.01, circulant extended: 95.23, circulant short: 95.26, circulant kac: 94.77, toeplitz extended: 94.85, toeplitz short: 95.34, toeplitz kac: 94.57, mean: 95.00 }
    "196": { random: 92.68, circulant extended: 92.93, circulant short: 91.5, circulant kac: 92.45, toeplitz extended: 93.08, toeplitz short: 90.94, toeplitz kac: 92.39, mean: 92.28 }
    "98": { random: 87.14, circulant extended: 85.97, circulant short: 88.33, circulant kac: 89.36, toeplitz extended: 87.71, toeplitz short: 85.52, toeplitz kac: 86.9, mean: 87.28 }
    "49": { random: 77.44, circulant extended: 75.42, circulant short: 78.52, circulant kac: 77.53, toeplitz extended: 79.22, toeplitz short: 71.1, toeplitz kac: 70.93, mean: 75.74 }

spinner-speed:
  source: &spinners "Morvan et al. 2018, Structured Spinners (seminar slides)"
  title: Speed-up over a dense product
  labels: [vectors, size]
  values:
    "1":
      "512": { toeplitz-d2hd1: 1.4, skew-circulant-d2hd1: 1.5, hdghd2hd1: 2.3, hd3hd2hd1: 2.2 }
      "1024": { toeplitz-d2hd1: 3.4, skew-circulant-d2hd1: 3.6, hdghd2hd1: 6.0, hd3hd2hd1: 6.0 }
      "2048": { toeplitz-d2hd1: 6.4, skew-circulant-d2hd1: 6.8, hdghd2hd1: 13.8, hd3hd2hd1: 14.1 }
      "4096": { toeplitz-d2hd1: 12.9, skew-circulant-d2hd1: 14.9, hdghd2hd1: 31.5, hd3hd2hd1: 33.3 }
      "8192": { toeplitz-d2hd1: 28.0, skew-circulant-d2hd1: 31.2, hdghd2hd1: 75.7, hd3hd2hd1: 74.3 }
      "16384": { toeplitz-d2hd1: 42.3, skew-circulant-d2hd1: 49.7, hdghd2hd1: 137.0, hd3hd2hd1: 140.4 }
      "32768": { toeplitz-d2hd1: 89.6, skew-circulant-d2hd1: 96.5, hdghd2hd1: 308.8, hd3hd2hd1: 316.8 }

structured-networks:
  source: *spinners
  title: Dense and structured hidden layers
  labels: [network, hidden, layer]
  values:
    mlp:
      "16": { dense: { time (microseconds): 42.9 }, structured: { time (microseconds): 109.2 } }
      "32": { dense: { time (microseconds): 51.9 }, structured: { time (microseconds): 121.3 } }
      "64": { dense: { time (microseconds): 72.7 }, structured: { time (microseconds): 109.7 } }
      "128": { dense: { time (microseconds): 99.9 }, structured: { time (microseconds): 114.2 } }
      "256": { dense: { time (microseconds): 163.9 }, structured: { time (microseconds): 117.4 } }
      "512": { dense: { time (microseconds): 350.5 }, structured: { time (microseconds): 123.9 } }
      "1024": { dense: { time (microseconds): 716.7 }, structured: { time (microseconds): 130.6 } }
      "2048": { dense: { time (microseconds): 1271.5 }, structured: { time (microseconds): 214.3 } }
      "4096": { dense: { time (microseconds): 2317.4 }, structured: { time (microseconds): 389.8 } }

representer:
  source: &sketch "Liu, Coleman and Shrivastava, Representer Sketch, Table 1"
  title: Representer Sketch at the paper's memory
  labels: [dataset]
  values:
    adult: { network: 0.820, kernel model: 0.829, sketch: 0.829 }
    phishing: { network: 0.954, kernel model: 0.954, sketch: 0.954 }
    skin: { network: 0.999, kernel model: 0.997, sketch: 0.997 }
    susy: { network: 0.803, kernel model: 0.802, sketch: 0.790 }
    abalone: { network: 1.51, kernel model: 1.52, sketch: 1.51 }
    yearmsd: { network: 12.06, kernel model: 12.05, sketch: 11.24 }

representer-costs:
  source: *sketch
  title: Representer Sketch's memory, arithmetic and latency
  labels: [dataset]
  values: # Two slips are put right: SUSY's sizes give 14x, not 69x, and abalone's 34.94M is 34.94K.
    adult: { less memory (x): 114, network FLOPs: 227000, sketch FLOPs: 3800 }
    phishing: { less memory (x): 51, network FLOPs: 199000, sketch FLOPs: 9800 }
    skin: { less memory (x): 17.8, network FLOPs: 41780, sketch FLOPs: 3970 }
    susy: { less memory (x): 14, network FLOPs: 715000, sketch FLOPs: 177000 }
    abalone: { less memory (x): 46, network FLOPs: 34940, sketch FLOPs: 2380 }
    yearmsd: { less memory (x): 50, network FLOPs: 780000, sketch FLOPs: 87500 }
