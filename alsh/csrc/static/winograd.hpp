// Winograd convolution with vectors over channels: tiles of N x N inputs give M x M outputs.

// Calls keep(point, channel, values) for each vector of one tile.
template <int N, class Keep>
void transform_tile(const float* const* pixels, Size channels, const Keep keep) {
    for (Size c = 0; c < channels; c += W) {
        Vec half[N][N], line[N], result[N];
        for (int y = 0; y < N; ++y) {
            ALSH_UNROLL
            for (int x = 0; x < N; ++x) line[x] = load_up_to(pixels[y * N + x] + c, channels - c);
            to_points<N>(line, result);
            ALSH_UNROLL
            for (int x = 0; x < N; ++x) half[x][y] = result[x];
        }
        for (int x = 0; x < N; ++x) {
            to_points<N>(half[x], result);
            ALSH_UNROLL
            for (int y = 0; y < N; ++y) keep(y * N + x, c, result[y]);
        }
    }
}

// One tile of one panel to the output. product(point, filter) gives a vector of its products.
template <int N, int M, bool Integers, class Product>
void finish_tile(const Step& step, const Finish& finish, const Product product, const Position& at, Size first,
                 Size filters) {
    const View out = step.output, other = step.other;
    const ByteView bytes = step.output_bytes;
    const bool pooled = step.pool.height;
    const Size side = pooled ? M / 2 : M, top = at.y * side, left = at.x * side;
    const Size rows = smaller(side, out.height - top), columns = smaller(side, out.width - left);
    const bool has_floats = !Integers || out.data, has_bytes = Integers && bytes.data;
    float* const corner = has_floats ? out.pixel(at.image, top, left) + first : nullptr;
    std::uint8_t* const byte_corner = has_bytes ? bytes.pixel(at.image, top, left) + first : nullptr;
    const Vec low = finish.low, high = finish.high, zero = splat(step.bytes.zero);
    for (Size f = 0; f < filters; f += W) {
        Vec half[M][N], line[N], result[M];
        for (int x = 0; x < N; ++x) {
            ALSH_UNROLL
            for (int y = 0; y < N; ++y) line[y] = product(y * N + x, f);
            from_points<N, M>(line, result);
            ALSH_UNROLL
            for (int y = 0; y < M; ++y) half[y][x] = result[y];
        }
        const Vec bias = load(step.bias + first + f);
        const Vec to_bytes = has_bytes ? load_up_to(step.bytes.scales + first + f, filters - f) : Vec{};
        for (Size y = 0; y < rows; ++y) {
            from_points<N, M>(half[pooled ? 2 * y : y], result);
            if (pooled) {
                from_points<N, M>(half[2 * y + 1], line);
                ALSH_UNROLL
                for (int x = 0; x < M / 2; ++x)
                    result[x] = larger(larger(result[2 * x], result[2 * x + 1]), larger(line[2 * x], line[2 * x + 1]));
            }
            ALSH_UNROLL
            for (int x = 0; x < M; ++x) {
                if (x >= columns) break;
                Vec value = result[x] + bias;
                if (other.data) value += load_up_to(other.pixel(at.image, top + y, left + x) + first + f, filters - f);
                value = clamped(value, low, high);
                if (has_floats) store_up_to(corner + (y * out.row_stride + f) + x * out.pixel_stride, value, filters - f);
                if (has_bytes)
                    store_bytes(byte_corner + (y * bytes.row_stride + f) + x * bytes.pixel_stride, value * to_bytes + zero, filters - f);
            }
        }
    }
    for (Size i = 0; finish.bends() && i < rows * columns; ++i)
        finish.bend(corner + i / columns * out.row_stride + i % columns * out.pixel_stride, filters);
}

// The products of one block of up to `most` tiles, in float32.
template <int N>
struct FloatPoints {
    static constexpr bool kIntegers = false;
    const Step& step;
    Size most, row, input_plane, output_plane;  // an odd number of lines in a plane spreads the cache sets
    float *transformed, *products, **table;

    FloatPoints(const Step& s, Size tiles)
        : step(s), most(tiles), row(whole_vectors(s.input.channels)), input_plane((most * row) | kWidestVector),
          output_plane((most * s.panel) | kWidestVector), transformed(scratch<float>(Slot::first, N * N * input_plane)),
          products(scratch<float>(Slot::second, N * N * output_plane)), table(scratch<float*>(Slot::table, 2 * most)) {
        for (Size i = 0; i < most; ++i) table[i] = transformed + i * row, table[most + i] = products + i * s.panel;
    }

    auto keeper(Size tile) const {
        return [to = table[tile], plane = input_plane](Size point, Size c, Vec v) { store(to + point * plane + c, v); };
    }

    void multiply(Size panel, Size point, Size tiles, Size filters) const {
        const Size size = step.input.channels * step.panel, run = 0;
        const float* own = step.weights + (panel * N * N + point) * size;
        multiply_panel({table, table + most, nullptr, point * input_plane, point * output_plane, &run, 1,
                        step.input.channels, own, step.panel, filters, nullptr, nullptr, own + size},
                       tiles);
    }

    auto reader(Size, Size tile) const {
        return [from = table[most + tile], plane = output_plane](Size point, Size f) { return load(from + point * plane + f); };
    }
};

// The same in 16-bit integers.
template <int N>
struct IntegerPoints {
    static constexpr bool kIntegers = true;
    const Step& step;
    Size row, input_plane, panel_stride, output_plane;
    std::int16_t* transformed;
    std::int32_t* sums;
    const std::uint8_t** table;

    IntegerPoints(const Step& s, Size most)
        : step(s), row(whole_vectors(s.input.channels)), input_plane((most * row) | 2 * kWidestVector),
          panel_stride(most * kIntegerPanel), output_plane((most * s.panel) | kWidestVector),
          transformed(scratch<std::int16_t>(Slot::first, N * N * input_plane)),
          sums(scratch<std::int32_t>(Slot::second, N * N * output_plane)), table(scratch<const std::uint8_t*>(Slot::table, most)) {
        for (Size i = 0; i < most; ++i) table[i] = reinterpret_cast<std::uint8_t*>(transformed + i * row);
    }

    auto keeper(Size tile) const {
        return [to = transformed + tile * row, plane = input_plane, scales = step.point_scales, limit = splat(step.limit)](
                   Size point, Size c, Vec v) { store_shorts(to + point * plane + c, v * scales[point], limit); };
    }

    void multiply(Size panel, Size point, Size tiles, Size filters) const {
        const Size words = parts_of(step.input.channels, 2), run = 0;
        step.integers->sums({table, tiles, 2 * point * input_plane, &run, 1, words, 0,
                           step.words + (panel * N * N + point) * words * step.panel, parts_of(filters, kIntegerPanel),
                           nullptr, sums + point * output_plane, panel_stride});
    }

    auto reader(Size panel, Size tile) const {
        return [from = sums + tile * kIntegerPanel, plane = output_plane, stride = panel_stride,
                scales = step.scale + panel * N * N * step.panel](Size point, Size f) {
            const Size part = f / kIntegerPanel, within = f % kIntegerPanel;
            return load_sums(from + part * stride + within + point * plane) *
                   load(scales + part * N * N * kIntegerPanel + within + point * kIntegerPanel);
        };
    }
};

template <int N, int M, class Points>
void winograd_tiles(const Step& step, Share share) {
    const View &x = step.input, &out = step.output;
    const Size side = step.pool.height ? M / 2 : M;
    const Size down = parts_of(out.height, side), across = parts_of(out.width, side);
    const Size tiles = out.count * down * across, panels = parts_of(out.channels, step.panel);
    const Size weights = N * N * x.channels * step.panel * panels / (Points::kIntegers ? 2 : 1);  // in words
    // Weights that do not stay in L2 are shared among more tiles on each trip.
    const Size most = weights <= 150'000 ? 18 : 54;
    const Points points(step, most);
    const float* zeros = zero_pixel(x.channels);
    const Finish finish(step.activation);
    Size first_tile = 0, count = 0;
    const auto transform = [&](Size first, Size some) {
        first_tile = first, count = some;
        Position at(down, across, first);
        for (Size i = 0; i < count; ++i, at.advance()) {
            const Size top = at.y * M - step.window.pad_top, left = at.x * M - step.window.pad_left;
            const float* pixels[N * N];
            for (int y = 0; y < N; ++y)
                for (int j = 0; j < N; ++j) pixels[y * N + j] = pixel_or(x, at.image, top + y, left + j, zeros);
            transform_tile<N>(pixels, x.channels, points.keeper(i));
        }
    };
    for_panels(share, tiles, weights <= kSharedWeights ? 6 : 24, most, panels, transform, [&](Size panel) {
        const Size filters = smaller(step.panel, out.channels - panel * step.panel);
        for (Size point = 0; point < N * N; ++point) points.multiply(panel, point, count, filters);
        Position at(down, across, first_tile);
        for (Size i = 0; i < count; ++i, at.advance())
            finish_tile<N, M, Points::kIntegers>(step, finish, points.reader(panel, i), at, panel * step.panel, filters);
    });
}

template <template <int> class Points>
void winograd_step(const Step& step, Share share) {
    switch (step.tile * 10 + step.window.height) {
        case 43: return winograd_tiles<4, 2, Points<4>>(step, share);
        case 63: return winograd_tiles<6, 4, Points<6>>(step, share);
        case 83: return winograd_tiles<8, 6, Points<8>>(step, share);
        case 84: return winograd_tiles<8, 5, Points<8>>(step, share);
        case 65: return winograd_tiles<6, 2, Points<6>>(step, share);
        case 85: return winograd_tiles<8, 4, Points<8>>(step, share);
    }
}
