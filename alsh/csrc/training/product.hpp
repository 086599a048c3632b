// The product of two blocks whose rows are kPanel floats apart. All three of training's products are these.

constexpr int kProductRows = kAccumulators / kPanelVectors;

// Two blocks that the next product needs. They come from the last cache or from memory, so this one asks
// for them, a little with each step.
struct NextBlocks {
    const float *first, *second;
};

// `RowStep` and `DepthStep` lead through `a`, so that it can be read transposed.
template <int RowStep, int DepthStep, int Rows = kProductRows, int Vectors = kPanelVectors>
void multiply_tile(const float* a, const float* b, float* c, Size rows, Size vectors, Size depth, bool add, NextBlocks next) {
    if constexpr (Vectors > 1)
        if (vectors < Vectors) return multiply_tile<RowStep, DepthStep, Rows, Vectors - 1>(a, b, c, rows, vectors, depth, add, next);
    if constexpr (Rows > 1)
        if (rows < Rows) return multiply_tile<RowStep, DepthStep, Rows - 1, Vectors>(a, b, c, rows, vectors, depth, add, next);
    Vec sums[Rows][Vectors];
    ALSH_UNROLL
    for (int r = 0; r < Rows; ++r) {
        ALSH_UNROLL
        for (int v = 0; v < Vectors; ++v) sums[r][v] = add ? load(c + r * kPanel + v * W) : Vec{};
    }
    for (Size d = 0; d < depth; ++d, a += DepthStep, b += kPanel) {
        __builtin_prefetch(next.first + d * kProductRows, 0, 2);
        __builtin_prefetch(next.second + d * kProductRows, 0, 2);
        Vec columns[Vectors];
        ALSH_UNROLL
        for (int v = 0; v < Vectors; ++v) columns[v] = load(b + v * W);
        ALSH_UNROLL
        for (int r = 0; r < Rows; ++r) {
            ALSH_UNROLL
            for (int v = 0; v < Vectors; ++v) sums[r][v] += columns[v] * a[r * RowStep];
        }
    }
    ALSH_UNROLL
    for (int r = 0; r < Rows; ++r) {
        ALSH_UNROLL
        for (int v = 0; v < Vectors; ++v) store(c + r * kPanel + v * W, sums[r][v]);
    }
}

template <bool Transposed>
void multiply_blocks(const float* a, const float* b, float* c, Size rows, Size vectors, Size depth, bool add, NextBlocks next) {
    constexpr int kRowStep = Transposed ? 1 : kPanel, kDepthStep = Transposed ? kPanel : 1;
    for (Size row = 0; row < rows; row += kProductRows)
        for (Size v = 0; v < vectors; v += kPanelVectors)
            multiply_tile<kRowStep, kDepthStep>(a + row * kRowStep, b + v * W, c + row * kPanel + v * W, rows - row,
                                                vectors - v, depth, add, {next.first + row * kPanel, next.second + row * kPanel});
}
