// Blocks of (taps, kPanel, kPanel) weights. They go to Winograd's points one row of points at a time, right
// before their product, so the transformed filters, ten times as large, never leave the cache.

constexpr Size kBlockFloats = (kPanel + 1) * kPanel;  // with a spare row, as in `floats_per_point`

// Calls work(tap, filter in the panel, its first weight at that tap).
template <class Weight, class Work>
ALSH_INLINE void for_each_weight_row(const TrainedLayer& layer, Weight* weight, const PanelSpan& filters,
                                     const PanelSpan& channels, const Work& work) {
    constexpr Size kAhead = 8;
    const Size taps = layer.of_filter.side * layer.of_filter.side;
    const Size low = layer.channels.at(0, channels.first), high = layer.channels.at(0, channels.first + channels.count - 1);
    const auto row = [&](Size tap, Size k) { return weight + (layer.filters.at(0, filters.first + k) * taps + tap) * layer.all_channels; };
    for (Size tap = 0; tap < taps; ++tap)
        for (Size k = 0; k < filters.count; ++k) {
            const Size ahead = k + kAhead - (k + kAhead < filters.count ? 0 : filters.count);
            const Size ahead_tap = tap + (ahead != k + kAhead);
            if (ahead < filters.count && ahead_tap < taps)
                for (Size c = low; c <= high; c += 16) __builtin_prefetch(row(ahead_tap, ahead) + c);
            work(tap, k, row(tap, k));
        }
}

// With a row for each filter, or if `transposed` for each channel.
void gather_filters(const TrainedLayer& layer, const PanelSpan& filters, const PanelSpan& channels, bool transposed,
                    float* block) {
    alignas(64) float rows[kBlockFloats];
    if (transposed) std::memset(rows + filters.count * kPanel, 0, (filters.vectors * W - filters.count) * kPanel * sizeof(float));
    const std::int64_t* places = layer.channels.data;
    for_each_weight_row(layer, layer.weight, filters, channels, [&](Size tap, Size k, const float* from) {
        float* to = (transposed ? rows : block + tap * kBlockFloats) + k * kPanel;
        if (places) {
            store(to + (channels.vectors - 1) * W, Vec{});
            for (Size c = 0; c < channels.count; ++c) to[c] = from[places[channels.first + c]];
        } else {
            for (Size c = 0; c < channels.count; c += W) store(to + c, load_up_to(from + channels.first + c, channels.count - c));
        }
        if (!transposed || k + 1 < filters.count) return;
        for (Size first = 0; first < filters.count; first += W)
            for (Size c = 0; c < channels.count; c += W) {
                Vec square[W];
                ALSH_UNROLL
                for (int i = 0; i < W; ++i) square[i] = load(rows + (first + i) * kPanel + c);
                transpose(square);
                ALSH_UNROLL
                for (int i = 0; i < W; ++i) store(block + tap * kBlockFloats + (c + i) * kPanel + first, square[i]);
            }
    });
}

void add_to_weight_gradient(const TrainedLayer& layer, const PanelSpan& filters, const PanelSpan& channels,
                            const float* block) {
    const std::int64_t* places = layer.channels.data;
    for_each_weight_row(layer, layer.weight_gradient, filters, channels, [&](Size tap, Size k, float* to) {
        const float* from = block + tap * kBlockFloats + k * kPanel;
        if (places) for (Size c = 0; c < channels.count; ++c) to[places[channels.first + c]] += from[c];
        else for (Size c = 0; c < channels.count; ++c) to[channels.first + c] += from[c];
    });
}

template <int Side>
void filters_to_points(const TrainedLayer& layer, Size i, const float* block, Size rows, Size vectors, float* points) {
    const auto& matrix = layer.of_filter.to_pixels;
    for (Size row = 0; row < rows; ++row)
        for (Size at = row * kPanel; at < row * kPanel + vectors * W; at += W) {
            Vec mixed[Side] = {};
            ALSH_UNROLL
            for (int a = 0; a < Side; ++a) {
                ALSH_UNROLL
                for (int b = 0; b < Side; ++b) mixed[b] += load(block + (a * Side + b) * kBlockFloats + at) * matrix[i][a];
            }
            for (Size j = 0; j < layer.points; ++j) {
                Vec sum = mixed[0] * matrix[j][0];
                ALSH_UNROLL
                for (int b = 1; b < Side; ++b) sum += mixed[b] * matrix[j][b];
                store(points + j * kBlockFloats + at, sum);
            }
        }
}

// The transpose of `filters_to_points`. The first row of points starts the sum.
template <int Side>
void points_to_filters(const TrainedLayer& layer, Size i, const float* points, Size rows, Size vectors, float* block) {
    const auto& matrix = layer.of_filter.to_pixels;
    for (Size row = 0; row < rows; ++row)
        for (Size at = row * kPanel; at < row * kPanel + vectors * W; at += W) {
            Vec mixed[Side] = {};
            for (Size j = 0; j < layer.points; ++j) {
                const Vec point = load(points + j * kBlockFloats + at);
                ALSH_UNROLL
                for (int b = 0; b < Side; ++b) mixed[b] += point * matrix[j][b];
            }
            ALSH_UNROLL
            for (int a = 0; a < Side; ++a) {
                ALSH_UNROLL
                for (int b = 0; b < Side; ++b) {
                    float* to = block + (a * Side + b) * kBlockFloats + at;
                    store(to, (i ? load(to) : Vec{}) + mixed[b] * matrix[i][a]);
                }
            }
        }
}
