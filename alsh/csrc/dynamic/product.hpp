// The matrix product under both convolutions. Vectors run over tiles or pixels and each weight is
// a broadcast scalar, so any filter and any channel can be read in place.

struct Product {
    const float* const* rows;  // of weights, one for each filter, padded to a whole chunk
    Size length;               // of a row
    Size shift, next_shift;    // added to every row, in this product and in the one that follows
    const std::int32_t* offsets;
    Size depth;
    const Vec* panel;  // (depth, vectors)
    Vec* out;          // (filters, out_stride)
    Size out_stride;
};

constexpr int kMostFilters = 8;  // each needs a general register for its row

// `upcoming` are the rows of the next tile. The hardware cannot guess those, so they are
// prefetched at the pace of the arithmetic.
template <int Filters, int Vectors>
__attribute__((noinline)) void multiply_tile(const Product& p, Size first, const float* const* upcoming) {
    const float* rows[Filters];
    Vec sums[Filters][Vectors] = {};
    ALSH_UNROLL
    for (int f = 0; f < Filters; ++f) {
        rows[f] = p.rows[first + f] + p.shift;
        asm("" : "+r"(rows[f]));  // or the compiler adds the shift again in the loop
    }
    const Vec* panel = p.panel;
    const std::int32_t* k = p.offsets;
    const std::int32_t* const end = k + p.depth;
    const auto step = [&]() __attribute__((always_inline)) {
        const Size offset = *k++;
        ALSH_UNROLL
        for (int f = 0; f < Filters; ++f) {
            const float weight = rows[f][offset];
            ALSH_UNROLL
            for (int v = 0; v < Vectors; ++v) sums[f][v] += weight * panel[v];
        }
        panel += Vectors;
    };
    const Size rounds = p.depth / kMostFilters, pace = rounds ? p.length / rounds : 0;
    for (Size ahead = 0; end - k >= kMostFilters; ahead += pace) {
        ALSH_UNROLL
        for (int f = 0; f < kMostFilters; ++f) {
            if (f < Filters) __builtin_prefetch(upcoming[f] + ahead);
            step();
        }
    }
    while (k != end) step();
    ALSH_UNROLL
    for (int f = 0; f < Filters; ++f) {
        ALSH_UNROLL
        for (int v = 0; v < Vectors; ++v) p.out[(first + f) * p.out_stride + v] = sums[f][v];
    }
}

template <int Vectors = kBlockVectors>
void multiply(const Product& p, Size filters, Size vectors) {
    if constexpr (Vectors > 1)
        if (vectors < Vectors) return multiply<Vectors - 1>(p, filters, vectors);
    constexpr int kFilters = kAccumulators / Vectors < kMostFilters ? kAccumulators / Vectors : kMostFilters;
    static_assert(kFilterChunk % kFilters == 0);
    for (Size first = 0; first < filters; first += kFilters) {
        const bool last = first + kFilters >= filters;
        const float* upcoming[kFilters];
        for (int f = 0; f < kFilters; ++f)
            upcoming[f] = last ? p.rows[f] + p.next_shift : p.rows[first + kFilters + f] + p.shift;
        multiply_tile<kFilters, Vectors>(p, first, upcoming);
    }
}

struct FilterChunk {
    Size count;
    const float* rows[kFilterChunk];
    float bias[kFilterChunk];

    FilterChunk(const Convolution& conv, const Block& block, Size first) {
        count = smaller(kFilterChunk, block.first_filter + block.filters - first);
        for (Size i = 0; i < kFilterChunk; ++i) {
            const Size filter = conv.filters.at(block.image, first + smaller(i, count - 1));
            rows[i] = conv.weights + filter * conv.row;
            bias[i] = conv.bias[filter];
        }
    }
};
