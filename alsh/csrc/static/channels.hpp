// Steps that treat each channel alone: depthwise convolution, arithmetic, and copying.

constexpr int kDepthwisePixels = 7;  // divides the side of every map in a 224-pixel network

// Neighbouring outputs share their inputs if the kernel's `Width` and `Stride` are known; 0 is any.
template <int Width, int Stride>
void depthwise_rows(const Step& step, Share share) {
    constexpr int kPixels = kDepthwisePixels, kSpan = (kPixels - 1) * Stride + Width;
    const View x = step.input, out = step.output;
    const Window w = step.window;
    const Size channels = x.channels, padded = whole_vectors(channels), span = Width ? kSpan : w.width * kPixels;
    const float** pixels = scratch<const float*>(Slot::table, w.height * span);
    const float* zeros = zero_pixel(channels);
    const Finish finish(step.activation);
    const Vec low = finish.low, high = finish.high;
    for (Size turn = 0, row; (row = share.take(out.count * out.height, turn)) >= 0;) {
        const Size image = row / out.height, y = row % out.height;
        for (Size left = 0; left < out.width; left += kPixels) {
            for (Size i = 0; i < w.height; ++i) {
                for (Size j = 0; j < span; ++j) {
                    const Size along = Width ? j : j % kPixels * w.stride_x + j / kPixels * w.dilation_x;
                    pixels[i * span + j] = pixel_or(x, image, y * w.stride_y - w.pad_top + i * w.dilation_y,
                                                    left * w.stride_x - w.pad_left + along, zeros);
                }
            }
            const Size count = smaller(kPixels, out.width - left);
            float* const to = out.pixel(image, y, left);
            const auto some_channels = [&](Size c, Size lanes) __attribute__((always_inline)) {
                Vec sums[kPixels];
                ALSH_UNROLL
                for (int p = 0; p < kPixels; ++p) sums[p] = load(step.bias + c);
                for (Size i = 0; i < w.height; ++i) {
                    const float* const* from = pixels + i * span;
                    const float* weights = step.weights + i * w.width * padded + c;
                    if constexpr (Width > 0) {
                        Vec taps[Width];
                        ALSH_UNROLL
                        for (int k = 0; k < Width; ++k) taps[k] = load(weights + k * padded);
                        _Pragma("GCC unroll 32")
                        for (int j = 0; j < kSpan; ++j) {
                            const Vec value = load_up_to(from[j] + c, lanes);
                            ALSH_UNROLL
                            for (int p = 0; p < kPixels; ++p)
                                if (j >= p * Stride && j < p * Stride + Width) sums[p] += value * taps[j - p * Stride];
                        }
                    } else {
                        for (Size k = 0; k < w.width; ++k) {
                            ALSH_UNROLL
                            for (int p = 0; p < kPixels; ++p)
                                sums[p] += load_up_to(from[k * kPixels + p] + c, lanes) * load(weights + k * padded);
                        }
                    }
                }
                ALSH_UNROLL
                for (int p = 0; p < kPixels; ++p)
                    if (p < count) store_up_to(to + p * out.pixel_stride + c, clamped(sums[p], low, high), lanes);
            };
            Size c = 0;
            for (; c + W <= channels; c += W) some_channels(c, W);
            if (c < channels) some_channels(c, channels - c);
            for (Size p = 0; finish.bends() && p < count; ++p) finish.bend(to + p * out.pixel_stride, channels);
        }
    }
}

void depthwise_step(const Step& step, Share share) {
    const Window& w = step.window;
    switch (w.dilation_x == 1 && w.stride_x <= 2 ? w.width * 10 + w.stride_x : 0) {
        case 31: return depthwise_rows<3, 1>(step, share);
        case 32: return depthwise_rows<3, 2>(step, share);
        case 51: return depthwise_rows<5, 1>(step, share);
        case 52: return depthwise_rows<5, 2>(step, share);
        case 71: return depthwise_rows<7, 1>(step, share);
        default: return depthwise_rows<0, 0>(step, share);
    }
}

void map_step(const Step& step, Share share) {
    const View x = step.input, other = step.other, out = step.output;
    const float *const scale = step.scale, *const shift = step.shift;
    const Size pixels = out.count * out.height * out.width;
    const Finish finish(step.activation);
    const Vec low = finish.low, high = finish.high;
    const bool multiplies = step.multiplies;
    const ByteView bytes = step.output_bytes;
    const float* const byte_scales = step.bytes.scales;
    const Vec zero = splat(step.bytes.zero);
    const auto map_pixel = [=](const Position& at) {
        const float* from = x.pixel(at.image, at.y, at.x);
        const float* second = other.data ? other.pixel(at.image, at.y, at.x) : nullptr;
        float* to = out.data ? out.pixel(at.image, at.y, at.x) : nullptr;
        std::uint8_t* to_bytes = bytes.data ? bytes.pixel(at.image, at.y, at.x) : nullptr;
        for (Size c = 0; c < out.channels; c += W) {
            const Size lanes = out.channels - c;
            Vec value = load_up_to(from + c, lanes);
            if (scale) value = value * load_up_to(scale + c, lanes) + load_up_to(shift + c, lanes);
            if (second) value = multiplies ? value * load_up_to(second + c, lanes) : value + load_up_to(second + c, lanes);
            value = clamped(value, low, high);
            if (to) store_up_to(to + c, value, lanes);
            if (to_bytes) store_bytes(to_bytes + c, value * load_up_to(byte_scales + c, lanes) + zero, lanes);
        }
        if (finish.bends()) finish.bend(to, out.channels);
    };
    for_ranges(share, pixels, [&](Size begin, Size end) {
        Position at(out.height, out.width, begin);
        for (Size pixel = begin; pixel < end; ++pixel, at.advance()) map_pixel(at);
    });
}

// Pads with zeros, crops, changes the layout and picks channels.
void copy_step(const Step& step, Share share) {
    const View x = step.input, out = step.output;
    const std::int64_t* const index = step.index;
    const Size left = smaller(step.window.pad_left, out.width), channels = out.channels;
    const bool plain = !index && x.channel_stride == 1 && out.channel_stride == 1;
    const auto clear = [&](float* row, Size begin, Size end) {
        for (Size column = begin; column < end; ++column)
            for (Size c = 0; c < channels; ++c) row[column * out.pixel_stride + c * out.channel_stride] = 0;
    };
    const auto copy_row = [&](Size row) {
        const Size image = row / out.height, y = row % out.height - step.window.pad_top;
        const Size copied = y >= 0 && y < x.height ? smaller(x.width, out.width - left) : 0;
        float* to = out.pixel(image, row % out.height, 0);
        clear(to, 0, left);
        clear(to, left + copied, out.width);
        if (!copied) return;
        const float* from = x.pixel(image, y, 0);
        to += left * out.pixel_stride;
        if (plain && x.pixel_stride == channels && out.pixel_stride == channels) {
            std::memcpy(to, from, copied * channels * sizeof(float));
        } else if (plain) {
            for (Size i = 0; i < copied; ++i, from += x.pixel_stride, to += out.pixel_stride)
                for (Size c = 0; c < channels; c += W) store_up_to(to + c, load_up_to(from + c, channels - c), channels - c);
        } else {
            for (Size c = 0; c < channels; ++c, to += out.channel_stride) {
                const Size source = index ? index[c] : c;
                const float* line = from + greater(source, 0) * x.channel_stride;
                _Pragma("GCC unroll 4")
                for (Size i = 0; i < copied; ++i) to[i * out.pixel_stride] = source < 0 ? 0 : line[i * x.pixel_stride];
            }
        }
    };
    for_ranges(share, out.count * out.height, [&](Size begin, Size end) {
        for (Size row = begin; row < end; ++row) copy_row(row);
    });
}
