// Winograd convolution with vectors over channels: tiles of N x N inputs give M x M outputs.

// One tile into `to`, which is (points, tiles, channels) with `plane` floats between points.
template <int N>
void transform_tile(const float* const* pixels, Size channels, float* to, Size plane) {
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
            float* column = to + x * plane + c;
            ALSH_UNROLL
            for (int y = 0; y < N; ++y) store(column + y * N * plane, result[y]);
        }
    }
}

// One tile of one panel's products, which are `plane` floats apart, to the output.
template <int N, int M>
void finish_tile(const Step& step, const Finish& finish, const float* products, Size plane, const Position& at,
                 Size first, Size filters) {
    const View out = step.output, other = step.other;
    const bool pooled = step.pool.height;
    const Size side = pooled ? M / 2 : M, top = at.y * side, left = at.x * side;
    const Size rows = smaller(side, out.height - top), columns = smaller(side, out.width - left);
    float* const corner = out.pixel(at.image, top, left) + first;
    const Vec low = finish.low, high = finish.high;
    for (Size f = 0; f < filters; f += W) {
        Vec half[M][N], line[N], result[M];
        for (int x = 0; x < N; ++x) {
            const float* column = products + x * plane + f;
            ALSH_UNROLL
            for (int y = 0; y < N; ++y) line[y] = load(column + y * N * plane);
            from_points<N, M>(line, result);
            ALSH_UNROLL
            for (int y = 0; y < M; ++y) half[y][x] = result[y];
        }
        const Vec bias = load(step.bias + first + f);
        for (Size y = 0; y < rows; ++y) {
            float* to = corner + y * out.row_stride + f;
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
                store_up_to(to + x * out.pixel_stride, clamped(value, low, high), filters - f);
            }
        }
    }
    for (Size i = 0; finish.bends() && i < rows * columns; ++i)
        finish.bend(corner + i / columns * out.row_stride + i % columns * out.pixel_stride, filters);
}

template <int N, int M>
void winograd_tiles(const Step& step, Share share) {
    const View &x = step.input, &out = step.output;
    const Size side = step.pool.height ? M / 2 : M, channels = x.channels, row = whole_vectors(channels);
    const Size down = parts_of(out.height, side), across = parts_of(out.width, side);
    const Size tiles = out.count * down * across, panels = parts_of(out.channels, step.panel);
    const Size size = channels * step.panel, weights = N * N * size * panels;
    // Weights that do not stay in L2 are shared among more tiles on each trip.
    const Size most = weights <= 150'000 ? 18 : 54;
    const Size input_plane = (most * row) | kWidestVector;  // an odd number of lines spreads the cache sets
    const Size output_plane = (most * step.panel) | kWidestVector, run = 0;
    float* transformed = scratch<float>(Slot::first, N * N * input_plane);
    float* products = scratch<float>(Slot::second, N * N * output_plane);
    float** table = scratch<float*>(Slot::table, 2 * most);
    for (Size i = 0; i < most; ++i) table[i] = transformed + i * row, table[most + i] = products + i * step.panel;
    const float* zeros = zero_pixel(channels);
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
            transform_tile<N>(pixels, channels, table[i], input_plane);
        }
    };
    for_panels(share, tiles, weights <= kSharedWeights ? 6 : 24, most, panels, transform, [&](Size panel) {
        const Size filters = smaller(step.panel, out.channels - panel * step.panel);
        for (Size point = 0; point < N * N; ++point) {
            const float* own = step.weights + (panel * N * N + point) * size;
            multiply_panel({table, table + most, nullptr, point * input_plane, point * output_plane, &run, 1, channels,
                            own, step.panel, filters, nullptr, nullptr, own + size},
                           count);
        }
        Position at(down, across, first_tile);
        for (Size i = 0; i < count; ++i, at.advance())
            finish_tile<N, M>(step, finish, table[most + i], output_plane, at, panel * step.panel, filters);
    });
}

void winograd_step(const Step& step, Share share) {
    switch (step.tile * 10 + step.window.height) {
        case 43: return winograd_tiles<4, 2>(step, share);
        case 63: return winograd_tiles<6, 4>(step, share);
        case 83: return winograd_tiles<8, 6>(step, share);
        case 84: return winograd_tiles<8, 5>(step, share);
        case 65: return winograd_tiles<6, 2>(step, share);
        case 85: return winograd_tiles<8, 4>(step, share);
    }
}
