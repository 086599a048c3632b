// One panel of one image, as a map of (size, size, kPanel): its transforms, and what follows the convolution.

// A panel's channels among those that are present.
struct PanelSpan {
    Size first, count, vectors;
    PanelSpan(const IndexList& channels, Size panel)
        : first(panel * kPanel), count(smaller(kPanel, channels.count - first)), vectors(divide_up(count, W)) {}
};

// to[o] = the sum over i of matrix[i][o] * from[i], or that added to it.
template <int Outputs = kMostPoints>
void mix_rows(const float* from, Size from_step, Size inputs, float* to, Size to_step, Size outputs,
              const float* matrix, Size vectors, bool add) {
    if constexpr (Outputs > 1)
        if (outputs < Outputs) return mix_rows<Outputs - 1>(from, from_step, inputs, to, to_step, outputs, matrix, vectors, add);
    // A panel's spare vectors hold only zeros or old values, so a pair may reach into them.
    constexpr int kAtOnce = 2 * Outputs <= kAccumulators ? 2 : 1;
    for (Size v = 0; v < vectors; v += kAtOnce, from += kAtOnce * W, to += kAtOnce * W) {
        Vec sums[Outputs][kAtOnce];
        ALSH_UNROLL
        for (int o = 0; o < Outputs; ++o)
            for (int u = 0; u < kAtOnce; ++u) sums[o][u] = add ? load(to + o * to_step + u * W) : Vec{};
        for (Size i = 0; i < inputs; ++i) {
            Vec row[kAtOnce];
            for (int u = 0; u < kAtOnce; ++u) row[u] = load(from + i * from_step + u * W);
            ALSH_UNROLL
            for (int o = 0; o < Outputs; ++o)
                for (int u = 0; u < kAtOnce; ++u) sums[o][u] += row[u] * matrix[i * kMostPoints + o];
        }
        ALSH_UNROLL
        for (int o = 0; o < Outputs; ++o)
            for (int u = 0; u < kAtOnce; ++u) store(to + o * to_step + u * W, sums[o][u]);
    }
}

// The part of a tile's side that lies inside the map: its first place in the tile and in the map.
struct InsideTile {
    Size skipped, first, count;
    InsideTile(const Tiling& tiling, Size tile, Size size) {
        const Size start = tile * tiling.step - tiling.padding;
        first = start < 0 ? 0 : start, skipped = first - start, count = smaller(start + tiling.side, size) - first;
    }
};

// A tile's points are a hundred streams, which is more than the processor follows by itself.
ALSH_INLINE void fetch_points(const float* row, Size per_point, Size points, Size vectors) {
    for (Size j = 0; j < points; ++j)
        for (Size c = 0; c < vectors * W; c += 16) __builtin_prefetch(row + j * per_point + c);
}

void map_to_points(const TrainedLayer& layer, const Tiling& tiling, const float* map, float* values, Size per_point,
                   Size vectors) {
    const Size n = layer.points, line = layer.size * kPanel;
    alignas(64) float half[kMostPoints * kMostPoints * kPanel];
    for (Size tile = 0; tile < layer.across * layer.across; ++tile, values += kPanel) {
        const InsideTile y(tiling, tile / layer.across, layer.size), x(tiling, tile % layer.across, layer.size);
        for (Size j = 0; j < x.count; ++j)
            mix_rows(map + y.first * line + (x.first + j) * kPanel, line, y.count, half + j * kPanel, x.count * kPanel, n,
                     tiling.to_points[y.skipped], vectors, false);
        for (Size i = 0; i < n; ++i) {
            fetch_points(values + (i + 1) % n * n * per_point + (i + 1) / n * kPanel, per_point, n, vectors);
            mix_rows(half + i * x.count * kPanel, kPanel, x.count, values + i * n * per_point, per_point, n,
                     tiling.to_points[x.skipped], vectors, false);
        }
    }
}

// The transpose of `map_to_points`, which is also its gradient.
void points_to_map(const TrainedLayer& layer, const Tiling& tiling, const float* values, Size per_point, float* map,
                   Size vectors) {
    const Size n = layer.points, line = layer.size * kPanel;
    const bool overlap = layer.across > 1 && tiling.step < tiling.side;
    if (overlap) std::memset(map, 0, layer.size * line * sizeof(float));
    alignas(64) float half[kMostPoints * kMostPoints * kPanel];
    for (Size tile = 0; tile < layer.across * layer.across; ++tile, values += kPanel) {
        const InsideTile y(tiling, tile / layer.across, layer.size), x(tiling, tile % layer.across, layer.size);
        for (Size i = 0; i < n; ++i) {
            fetch_points(values + (i + 1) % n * n * per_point + (i + 1) / n * kPanel, per_point, n, vectors);
            mix_rows(values + i * n * per_point, per_point, n, half + i * x.count * kPanel, kPanel, x.count,
                     tiling.to_pixels[0] + x.skipped, vectors, false);
        }
        for (Size j = 0; j < x.count; ++j)
            mix_rows(half + j * kPanel, x.count * kPanel, n, map + y.first * line + (x.first + j) * kPanel, line, y.count,
                     tiling.to_pixels[0] + y.skipped, vectors, overlap);
    }
}

typedef std::uint8_t Choices __attribute__((vector_size(W)));

// Adds the bias, pools and rectifies. Like PyTorch, it takes the first of equal values, and lets NaN through.
void finish_map(const TrainedLayer& layer, const float* map, const float* bias, Size image, const PanelSpan& span) {
    const Images& out = layer.output;
    for (Size y = 0; y < out.height; ++y)
        for (Size x = 0; x < out.width; ++x) {
            const float* corner = map + (y * layer.size + x) * layer.pool_stride * kPanel;
            const Size pixel = (image * out.height + y) * out.width + x;
            for (Size c = 0; c < span.count; c += W) {
                Vec best = load(corner + c);
                Lanes choice{};
                for (Size i = 0; i < layer.pool; ++i)
                    for (Size j = i == 0; j < layer.pool; ++j) {
                        const Vec value = load(corner + (i * layer.size + j) * kPanel + c);
                        choice = value > best ? Lanes{} + int(i * layer.pool + j) : choice;
                        best = larger(best, value);
                    }
                best += load(bias + c);
                if (layer.rectifies) choice = best <= 0 ? Lanes{} + kRectified : choice, best = rectified(best);
                store_up_to(out.data + pixel * out.channels + span.first + c, best, span.count - c);
                if (!layer.choices) continue;
                const Choices bytes = __builtin_convertvector(choice, Choices);
                std::memcpy(layer.choices + pixel * layer.choices_per_pixel + span.first + c, &bytes, W);
            }
        }
}

// The gradient of `finish_map`.
void unfinish_map(const TrainedLayer& layer, float* map, float* of_bias, Size image, const PanelSpan& span) {
    const Images& out = layer.output;
    const bool covers_once = layer.pool == layer.pool_stride && out.height * layer.pool == layer.size;
    if (!covers_once) std::memset(map, 0, layer.size * layer.size * kPanel * sizeof(float));
    std::memset(of_bias, 0, kPanel * sizeof(float));
    for (Size y = 0; y < out.height; ++y)
        for (Size x = 0; x < out.width; ++x) {
            float* corner = map + (y * layer.size + x) * layer.pool_stride * kPanel;
            const Size pixel = (image * out.height + y) * out.width + x;
            for (Size c = 0; c < span.count; c += W) {
                const Vec gradient = load_up_to(out.data + pixel * out.channels + span.first + c, span.count - c);
                Lanes choice{};
                if (layer.choices)
                    choice = __builtin_convertvector(
                        load_as<Choices>(layer.choices + pixel * layer.choices_per_pixel + span.first + c), Lanes);
                store(of_bias + c, load(of_bias + c) + (choice == kRectified ? Vec{} : gradient));
                for (Size i = 0; i < layer.pool; ++i)
                    for (Size j = 0; j < layer.pool; ++j) {
                        float* to = corner + (i * layer.size + j) * kPanel + c;
                        const Vec share = choice == int(i * layer.pool + j) ? gradient : Vec{};
                        store(to, covers_once ? share : share + load(to));
                    }
            }
        }
}

// Each patch as a row of the panels, in the order of a channels-last filter.
void unfold_patches(const TrainedLayer& layer, const Points& to, Size image) {
    const Images& x = layer.input;
    const Window& w = layer.patch;
    const Size line = (x.width + 2 * w.pad_left) * x.channels, run = w.width * x.channels;
    const Size floats = (x.height + 2 * w.pad_top) * line + W;
    float* padded = held(Held::map, floats);
    std::memset(padded, 0, floats * sizeof(float));
    for (Size y = 0; y < x.height; ++y)
        std::memcpy(padded + (y + w.pad_top) * line + w.pad_left * x.channels, x.pixel(image, y, 0),
                    x.width * x.channels * sizeof(float));
    float* rows = to.at(0, (image - to.first_image) * layer.size * layer.size);
    for (Size y = 0; y < layer.size; ++y, rows += layer.size * kPanel)
        for (Size place = 0, count; place < w.height * run; place += count) {
            count = smaller(W, smaller(run - place % run, kPanel - place % kPanel));
            const float* from = padded + (y * w.stride_y + place / run) * line + place % run;
            float* row = rows + place / kPanel * to.per_panel + place % kPanel;
            const Size stored = smaller(W, kPanel - place % kPanel);  // what goes past `count` is overwritten later
            for (Size j = 0; j < layer.size; ++j) store_up_to(row + j * kPanel, load(from + j * w.stride_x * x.channels), stored);
        }
}
