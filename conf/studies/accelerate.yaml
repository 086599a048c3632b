networks: [alexnet, squeezenet1_1, resnet50] # with the weights in studies.imagenet
peers: [pytorch, onnxruntime, openvino, ncnn, onnxruntime-int8, openvino-int8]
agreements: [0.95, 0.9]
calibration_images: 1024 # unlabelled; accelerate splits them itself
int8_images: 64 # the first of those
test_images: 3000
head_images: 6000 # for weights that have no classifier
rounds: 31
forced_keep: 0.3 # of the point that hashes whether or not that saves time
arithmetic: # one share for all layers, to compare MACs at equal divergence
  networks: [alexnet]
  fixed: [0.85, 0.75, 0.65, 0.55]
  hashed: # on all layers but the first
    - { fixed: 1.0, keep: 0.35, shared: 1 }
    - { fixed: 0.8, keep: 0.35, shared: 1 }
    - { fixed: 0.7, keep: 0.4, shared: 1 }
    - { fixed: 0.7, keep: 0.4, shared: 2 }
