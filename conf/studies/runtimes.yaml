# The study is also called bench, so these five keys can be set under studies.bench too.
models: ${studies.bench.models}
width: ${studies.bench.width}
threads: ${studies.bench.threads}
rounds: ${studies.bench.rounds}
repeats: ${studies.bench.repeats}
trained: [alexnet] # these take the weights that studies.imagenet names, if width is 1
peers: [pytorch, onnxruntime, openvino, ncnn] # or torch.compile
keep: 0.5
calibration_images: 32
