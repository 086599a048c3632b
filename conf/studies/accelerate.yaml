# timm's load by name, and the others with the weights in studies.imagenet.
networks: [timm/resnet18.a1_in1k, timm/resnet50.a1_in1k, alexnet, squeezenet1_1]
peers: # those with bf16 run only where the CPU has it
  [pytorch, onnxruntime, openvino, ncnn, pytorch-bf16, openvino-bf16, onnxruntime-int8, openvino-int8, openvino-bf16-int8]
untrained: [mobilenet_v2, mobilenet_v3_large] # with random weights, and in integers throughout
held_to_avx2: # on a CPU with AVX-512, these and the untrained ones are measured again without it
  networks: [timm/resnet18.a1_in1k, timm/resnet50.a1_in1k, squeezenet1_1]
  test_images: 1000
agreements: [0.95, 0.9]
float_agreements: [0.95] # of the control, which has integers=False
controls: [alexnet, squeezenet1_1] # only these get that control, and the agreements after the first
calibration_images: 1024 # unlabelled; accelerate splits them itself
int8_images: 64 # the first of those
test_images: 3000
head_images: 6000 # for weights that have no classifier
rounds: 15
repeats: 5
loads: # beside batch 1 on one thread
  - { batch: 16, threads: 1, rounds: 2 }
  - { batch: 1, threads: 2, rounds: 7 }
forced_keep: 0.3 # of the point that hashes whether or not that saves time
arithmetic: # one share for all layers, to compare MACs at equal divergence
  networks: [alexnet] # these also get forced hashing and Torch-Pruning
  fixed: [0.85, 0.75, 0.65, 0.55]
  hashed: # on all layers but the first
    - { fixed: 1.0, keep: 0.35, shared: 1 }
    - { fixed: 0.8, keep: 0.35, shared: 1 }
    - { fixed: 0.7, keep: 0.4, shared: 1 }
    - { fixed: 0.7, keep: 0.4, shared: 2 }
