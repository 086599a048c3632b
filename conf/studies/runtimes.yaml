models: [vgg11, alexnet, resnet18]
peers: [pytorch, torch.compile, onnxruntime, openvino, ncnn]
width: 1.0
keep: 0.5
calibration_images: 32
threads: [1, 2]
rounds: [[1, 15], [64, 1]]
