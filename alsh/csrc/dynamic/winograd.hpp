// Winograd F(4x4, 3x3) with vectors over tiles, for active sets: 36 products give 16 outputs.

ALSH_INLINE void transform_input(const Vec* d, Size in, Vec* to, Size out) {
    Vec line[6], result[6];
    ALSH_UNROLL
    for (int i = 0; i < 6; ++i) line[i] = d[i * in];
    to_points<6>(line, result);
    ALSH_UNROLL
    for (int i = 0; i < 6; ++i) to[i * out] = result[i];
}

ALSH_INLINE void transform_output(const Vec* m, Size in, Vec* to, Size out) {
    Vec line[6], result[4];
    ALSH_UNROLL
    for (int i = 0; i < 6; ++i) line[i] = m[i * in];
    from_points<6, 4>(line, result);
    ALSH_UNROLL
    for (int i = 0; i < 4; ++i) to[i * out] = result[i];
}

// One vector of tiles into the panel, which is (36, channels, vectors).
void load_tiles(const Convolution& conv, const Block& block, Size vector, Size vectors, Size plane) {
    const Size channels = conv.input.channels;
    const float* corners[W];
    for (Size i = 0; i < W; ++i) {
        const Size tile = block.first_unit + smaller(vector * W + i, block.units - 1);
        const Size y = tile / block.units_across, x = tile % block.units_across;
        corners[i] = block.padded + 4 * (y * block.padded_width + x) * channels;
    }
    Vec* panel = reinterpret_cast<Vec*>(block.panel) + vector;
    for (Size first = 0; first < channels; first += W) {
        const Size count = smaller(W, channels - first);
        Vec tiles[W][kWinogradPoints];
        for (Size y = 0; y < 6; ++y)
            for (Size x = 0; x < 6; ++x)
                gather_channels(corners, (y * block.padded_width + x) * channels + first, count,
                                &tiles[0][6 * y + x], kWinogradPoints);
        for (Size c = 0; c < count; ++c) {
            Vec half[kWinogradPoints];
            Vec* to = panel + (first + c) * vectors;
            ALSH_UNROLL
            for (int x = 0; x < 6; ++x) transform_input(tiles[c] + x, 6, half + x, 6);
            ALSH_UNROLL
            for (int y = 0; y < 6; ++y) transform_input(half + 6 * y, 1, to + 6 * y * plane, plane);
        }
    }
}

// One vector of tiles from the products, which are (filters, 36, vectors), through the epilogue.
template <bool Pool>
void store_tiles(const Convolution& conv, const Block& block, const FilterChunk& chunk, Size at,
                 Size vector, Size vectors) {
    constexpr int kSide = Pool ? 2 : 4;
    float* pixels[kSide * kSide][W];
    for (Size i = 0; i < W; ++i) {
        const Size tile = block.first_unit + vector * W + i;
        const Size top = tile / block.units_across * kSide, left = tile % block.units_across * kSide;
        for (int p = 0; p < kSide * kSide; ++p) {
            const Size y = top + p / kSide, x = left + p % kSide;
            const bool inside = y < conv.output.height && x < conv.output.width;
            pixels[p][i] = inside ? conv.output.pixel(block.image, y, x) : nullptr;
        }
    }
    const Vec* products = reinterpret_cast<const Vec*>(block.products) + vector;
    for (Size first = 0; first < chunk.count; first += W) {
        const Size count = smaller(W, chunk.count - first);
        Vec results[kSide * kSide][W];
        for (Size f = 0; f < W; ++f) {
            const Size filter = first + smaller(f, count - 1);
            const Vec* m = products + filter * kWinogradPoints * vectors;
            Vec half[24], out[16];
            ALSH_UNROLL
            for (int x = 0; x < 6; ++x) transform_output(m + x * vectors, 6 * vectors, half + x, 6);
            ALSH_UNROLL
            for (int y = 0; y < 4; ++y) transform_output(half + 6 * y, 1, out + 4 * y, 1);
            ALSH_UNROLL
            for (int p = 0; p < kSide * kSide; ++p) {
                const Vec* o = out + (Pool ? p / 2 * 8 + p % 2 * 2 : p);
                Vec value = o[0];
                if constexpr (Pool) value = larger(larger(value, o[1]), larger(o[4], o[5]));
                value += chunk.bias[filter];
                results[p][f] = conv.relu ? rectified(value) : value;
            }
        }
        for (int p = 0; p < kSide * kSide; ++p) scatter_channels(results[p], count, pixels[p], at + first);
    }
}

void winograd(const Convolution& conv, const Block& block) {
    const Size vectors = (block.units + W - 1) / W, channels = conv.input.channels;
    const Size plane = channels * vectors + 1;  // the 1 keeps the planes in different cache sets
    const Size weight_plane = conv.all_filters * conv.row;
    for (Size v = 0; v < vectors; ++v) load_tiles(conv, block, v, vectors, plane);
    for (Size at = block.first_filter; at < block.first_filter + block.filters; at += kFilterChunk) {
        const FilterChunk chunk(conv, block, at);
        for (Size point = 0; point < kWinogradPoints; ++point)
            multiply({chunk.rows, conv.row, point * weight_plane,
                      (point + 1) % kWinogradPoints * weight_plane, block.offsets, channels, reinterpret_cast<Vec*>(block.panel) + point * plane,
                      reinterpret_cast<Vec*>(block.products) + point * vectors,
                      kWinogradPoints * vectors},
                     chunk.count, vectors);
        for (Size v = 0; v < vectors; ++v)
            (conv.pool ? store_tiles<true> : store_tiles<false>)(conv, block, chunk, at, v, vectors);
    }
}
