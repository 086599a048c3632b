# timm's load by name, and the others with the weights in studies.imagenet.
networks: # where the file is larger than max_mb, a second has that limit on its weights
  - { name: timm/resnet18.a1_in1k, max_mb: 14 }
  - { name: timm/resnet50.a1_in1k, max_mb: 29 }
peers: [onnxruntime, onnxruntime-int8, openvino, openvino-int8]
agreement: 0.95
calibration_images: 1024 # unlabelled; accelerate splits them itself
int8_images: 64 # the first of those, for the peers
test_images: 1000
head_images: 6000 # for weights that have no classifier
processes: 5 # fresh ones, for each runtime
rounds: 25
