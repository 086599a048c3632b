// The dense product under `direct` and `winograd` steps: rows of inputs times one panel of filters.
// Each input is a broadcast scalar, so rows are read in place.

constexpr int kMostRows = 8;  // each needs a general register

struct PanelProduct {
    const float* const* inputs;  // for each row
    float* const* outputs;
    const float* const* others;  // added to the outputs; may be null
    Size input_shift, output_shift;
    const Size* runs;  // where each run of `run_length` inputs starts in a row
    Size run_count, run_length;
    const float* weights;  // (runs, run_length, panel)
    Size panel, filters;
    const float* bias;
    const Finish* finish;  // null stores the bare products, as whole vectors
    const float* upcoming;  // the next panel, which is prefetched at the pace of the arithmetic
};

template <int Rows, int Vectors>
__attribute__((noinline)) void panel_tile(const PanelProduct& p, Size first, const char* ahead, Size pace) {
    Vec sums[Rows][Vectors];
    ALSH_UNROLL
    for (int v = 0; v < Vectors; ++v) {
        const Vec start = p.finish ? load(p.bias + v * W) : Vec{};
        ALSH_UNROLL
        for (int r = 0; r < Rows; ++r) sums[r][v] = start;
    }
    const float* weights = p.weights;
    const Size panel = p.panel, length = p.run_length;
    for (Size run = 0; run < p.run_count; ++run) {
        const float* ends[Rows];
        ALSH_UNROLL
        for (int r = 0; r < Rows; ++r) {
            ends[r] = p.inputs[first + r] + (p.input_shift + p.runs[run] + length);
            asm("" : "+r"(ends[r]));  // or the compiler adds the shift again in the loop
        }
        Size k = -length;
        do {
            Vec row[Vectors];
            ALSH_UNROLL
            for (int v = 0; v < Vectors; ++v) row[v] = load(weights + v * W);
            __builtin_prefetch(ahead, 0, 2);
            if (Vectors * W > 2 * kWidestVector) __builtin_prefetch(ahead + 64, 0, 2);
            ALSH_UNROLL
            for (int r = 0; r < Rows; ++r) {
                const Vec value = splat(ends[r][k]);
                ALSH_UNROLL
                for (int v = 0; v < Vectors; ++v) sums[r][v] += value * row[v];
            }
            weights += panel;
            ahead += pace;
        } while (++k);
    }
    const Size shift = p.output_shift, last = p.filters - (Vectors - 1) * W;
    float* const* outputs = p.outputs + first;
    if (!p.finish) {
        ALSH_UNROLL
        for (int r = 0; r < Rows; ++r) {
            float* to = outputs[r] + shift;
            ALSH_UNROLL
            for (int v = 0; v < Vectors; ++v) store(to + v * W, sums[r][v]);
        }
        return;
    }
    const Vec low = p.finish->low, high = p.finish->high;
    const float* const* others = p.others;
    ALSH_UNROLL
    for (int r = 0; r < Rows; ++r) {
        float* to = outputs[r] + shift;
        if (others) {
            const float* other = others[first + r] + shift;
            ALSH_UNROLL
            for (int v = 0; v < Vectors; ++v) sums[r][v] += load_up_to(other + v * W, v + 1 < Vectors ? W : last);
        }
        ALSH_UNROLL
        for (int v = 0; v < Vectors; ++v)
            store_up_to(to + v * W, clamped(sums[r][v], low, high), v + 1 < Vectors ? W : last);
    }
    if (p.finish->bends())
        for (int r = 0; r < Rows; ++r) p.finish->bend(outputs[r] + shift, p.filters);
}

template <int Rows, int Vectors>
ALSH_INLINE void panel_tile_of(Size rows, const PanelProduct& p, Size first, const char* ahead, Size pace) {
    if constexpr (Rows > 1)
        if (rows < Rows) return panel_tile_of<Rows - 1, Vectors>(rows, p, first, ahead, pace);
    panel_tile<Rows, Vectors>(p, first, ahead, pace);
}

template <int Vectors = kPanelVectors>
void panel_rows(const PanelProduct& p, Size rows) {
    if constexpr (Vectors > 1)
        if (p.filters <= (Vectors - 1) * W) return panel_rows<Vectors - 1>(p, rows);
    constexpr int kRows = kAccumulators / Vectors < kMostRows ? kAccumulators / Vectors : kMostRows;
    const Size tiles = parts_of(rows, kRows), depth = p.run_count * p.run_length;
    const Size pace = parts_of(p.panel * sizeof(float), tiles);
    const char* ahead = reinterpret_cast<const char*>(p.upcoming);
    // Tiles of nearly equal height: a last one of one or two rows would wait for its own results.
    const Size least = rows / tiles, taller = rows % tiles;
    for (Size tile = 0, first = 0; tile < tiles; ++tile, ahead += pace * depth) {
        const Size height = least + (tile < taller);
        panel_tile_of<kRows, Vectors>(height, p, first, ahead, pace);
        first += height;
    }
}

// A panel that was packed for wider vectors takes several passes.
void multiply_panel(PanelProduct p, Size rows) {
    constexpr Size kWidth = kPanelVectors * W;
    for (Size left = p.filters; left > 0; left -= kWidth) {
        p.filters = smaller(left, kWidth);
        panel_rows(p, rows);
        p.weights += kWidth;
        p.output_shift += kWidth;
        if (p.finish) p.bias += kWidth;
    }
}
