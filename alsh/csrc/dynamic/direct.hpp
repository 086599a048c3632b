// Direct convolution for any kernel, stride and dilation: im2col of one block of pixels at a time.

void load_patches(const Convolution& conv, const Block& block, Size vector, Size vectors) {
    const Window& window = conv.window;
    const Size channels = conv.input.channels;
    const float* corners[W];
    for (Size i = 0; i < W; ++i) {
        const Size pixel = block.first_unit + smaller(vector * W + i, block.units - 1);
        const Size y = pixel / block.units_across, x = pixel % block.units_across;
        corners[i] =
            block.padded + (y * window.stride_y * block.padded_width + x * window.stride_x) * channels;
    }
    // Without dilation a kernel row is one run in memory, which fills vectors even from 3 channels.
    const Size taps = window.dilation_x == 1 ? window.width : 1, run = taps * channels;
    Vec* to = reinterpret_cast<Vec*>(block.panel) + vector;
    for (Size y = 0; y < window.height; ++y) {
        for (Size x = 0; x < window.width; x += taps, to += run * vectors) {
            const Size start =
                (y * window.dilation_y * block.padded_width + x * window.dilation_x) * channels;
            for (Size i = 0; i < run; i += W)
                gather_channels(corners, start + i, run - i, to + i * vectors, vectors);
        }
    }
}

void direct(const Convolution& conv, const Block& block) {
    const Size vectors = (block.units + W - 1) / W;
    const Size depth = conv.window.height * conv.window.width * conv.input.channels;
    for (Size v = 0; v < vectors; ++v) load_patches(conv, block, v, vectors);
    float* pixels[kBlockVectors * W];
    for (Size i = 0; i < vectors * W; ++i)
        pixels[i] = i < block.units ? conv.output.pixel(block.image, 0, block.first_unit + i) : nullptr;
    Vec* products = reinterpret_cast<Vec*>(block.products);
    for (Size at = block.first_filter; at < block.first_filter + block.filters; at += kFilterChunk) {
        const FilterChunk chunk(conv, block, at);
        multiply({chunk.rows, conv.row, 0, 0, block.offsets, depth, reinterpret_cast<Vec*>(block.panel),
                  products, vectors},
                 chunk.count, vectors);
        for (Size first = 0; first < chunk.count; first += W) {
            const Size count = smaller(W, chunk.count - first);
            for (Size v = 0; v < vectors; ++v) {
                Vec results[W] = {};
                for (Size f = 0; f < count; ++f) {
                    const Vec value = products[(first + f) * vectors + v] + chunk.bias[first + f];
                    results[f] = conv.relu ? rectified(value) : value;
                }
                scatter_channels(results, count, pixels + v * W, at + first);
            }
        }
    }
}
