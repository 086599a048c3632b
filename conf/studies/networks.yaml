peers: [pytorch, onnxruntime, openvino, ncnn]
# timm's load by name, and the others with the weights in studies.imagenet.
trained: [timm/resnet18.a1_in1k, timm/resnet50.a1_in1k, alexnet, squeezenet1_1]
trained_peers: [torch.compile] # further peers for those, such as openvino-int8
untrained: [vgg11, mobilenet_v2, shufflenet_v2_x1_0, regnet_x_400mf, densenet121, vgg11_small]
large_batch: { vgg11_small: 64 } # timed at this batch size too
hold_to_avx2: true # on a CPU with AVX-512, time everything again without it
rounds: 25
calibration_images: 64 # for int8
accuracy_images: 1000 # if the photos have labels
