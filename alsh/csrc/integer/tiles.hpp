// The loops around a form's instructions. Included inside an unnamed namespace, after these:
//   W, kRows, kVectors   32-bit lanes in a vector, and the tile of sums that fits the registers
//   Ints                 that vector
//   add_pairs            sums + the products of pairs of 16-bit values
//   add_quads            sums + the products of four bytes; and, if ALSH_NO_DOT is defined, the faster
//   byte_pairs, add_byte_pairs and widened, which work in 16-bit lanes
//   kInputOffset         what add_quads subtracts from each input byte

#define ALSH_EACH_SUM                          \
    _Pragma("GCC unroll 8") for (int r = 0; r < Rows; ++r) \
    _Pragma("GCC unroll 4") for (int v = 0; v < Vectors; ++v)

ALSH_INLINE Ints load_ints(const std::int32_t* from) {
    Ints v;
    std::memcpy(&v, from, sizeof v);
    return v;
}

ALSH_INLINE void store_ints(std::int32_t* to, Ints v) { std::memcpy(to, &v, sizeof v); }

// Where vector `v` of a tile lies, in panels that are `stride` apart.
ALSH_INLINE Size place(int v, Size stride) { return v * W / kIntegerPanel * stride + v * W % kIntegerPanel; }

// Walks along a tile's rows and its filters, one word at a time.
template <int Rows, int Vectors>
struct Walk {
    const Word* weights;
    Size panel_words;
    const char* ahead;
    Size pace;
    const std::uint8_t* rows[Rows];
    Size at;  // in bytes, along each row

    template <Ints (*Add)(Ints, Ints, Ints)>
    ALSH_INLINE void step(Ints (&sums)[Rows][Vectors]) {
        Ints filters[Vectors];
        _Pragma("GCC unroll 4") for (int v = 0; v < Vectors; ++v) filters[v] = load_ints(weights + place(v, panel_words));
        __builtin_prefetch(ahead, 0, 2);
        _Pragma("GCC unroll 8") for (int r = 0; r < Rows; ++r) {
            Word word;
            std::memcpy(&word, rows[r] + at, sizeof word);
            _Pragma("GCC unroll 4") for (int v = 0; v < Vectors; ++v) sums[r][v] = Add(sums[r][v], word + Ints{}, filters[v]);
        }
        weights += kIntegerPanel, ahead += pace, at += 4;
        asm("" : "+r"(at));  // or the compiler steps a pointer for each row
    }
};

// `to` is the place of the tile's first sum.
template <bool Bytes, int Rows, int Vectors>
ALSH_INLINE void sum_tile(const IntegerProduct& p, Walk<Rows, Vectors>& walk, Size filter, std::int32_t* to) {
    const Size* run = p.runs;
    const Size* const last_run = run + p.run_count;
    Ints sums[Rows][Vectors] = {};
    std::int32_t* columns[Vectors];
    const auto find_columns = [&]() __attribute__((always_inline)) {
        _Pragma("GCC unroll 4") for (int v = 0; v < Vectors; ++v) columns[v] = to + place(v, p.panel_stride);
    };
#ifdef ALSH_NO_DOT
    if constexpr (Bytes) {  // the registers hold the 16-bit sums, so the 32-bit ones stay in the cache
        const Size span = 4 * p.span;
        bool is_first = true;
        find_columns();
        do {
            walk.at = p.shift + *run;
            const Size end = walk.at + 4 * p.run_words;
            do {
                const Size pause = walk.at + span < end ? walk.at + span : end;
                walk.template step<byte_pairs>(sums);
                while (walk.at != pause) walk.template step<add_byte_pairs>(sums);
                if (is_first) {
                    ALSH_EACH_SUM store_ints(columns[v] + r * kIntegerPanel, widened(sums[r][v]));
                    is_first = false;
                } else {
                    ALSH_EACH_SUM {
                        std::int32_t* const own = columns[v] + r * kIntegerPanel;
                        store_ints(own, load_ints(own) + widened(sums[r][v]));
                    }
                }
                asm volatile("" ::: "memory");  // or the compiler tries to keep both in registers
            } while (walk.at != end);
        } while (++run != last_run);
        return;
    }
    constexpr auto kAdd = add_pairs;
#else
    constexpr auto kAdd = Bytes ? add_quads : add_pairs;
#endif
    ALSH_EACH_SUM sums[r][v] = Bytes && kInputOffset ? kInputOffset * load_ints(p.totals + filter + v * W) : Ints{};
    do {
        walk.at = p.shift + *run;
        const Size end = walk.at + 4 * p.run_words;
        do walk.template step<kAdd>(sums);
        while (walk.at != end);
    } while (++run != last_run);
    asm("" : "+r"(to));  // or the compiler keeps these addresses through the loop, in vector registers
    find_columns();
    ALSH_EACH_SUM store_ints(columns[v] + r * kIntegerPanel, sums[r][v]);
}

// Tiles from row `first` on, while there are `count` of this height. A narrow layer's tile takes only
// some tens of cycles, so all that they share is worked out before the first.
template <int Rows, int Vectors, bool Bytes>
__attribute__((noinline)) void sum_tiles(const IntegerProduct& p, Size height, Size count, Size first, Size filter,
                                         const char* ahead, Size pace) {
    if constexpr (Rows > 1)
        if (height < Rows) return sum_tiles<Rows - 1, Vectors, Bytes>(p, height, count, first, filter, ahead, pace);
    const Size panel = filter / kIntegerPanel, within = filter % kIntegerPanel;
    const Size panel_words = p.run_count * p.run_words * kIntegerPanel;
    const Word* const weights = p.weights + panel * panel_words + within;
    Walk<Rows, Vectors> walk{weights, panel_words, ahead, pace, {}, 0};
    std::int32_t* to = p.sums + panel * p.panel_stride + first * kIntegerPanel + within;
    const std::uint8_t* const* inputs = p.inputs + first;
    for (const auto end = inputs + count * Rows; inputs != end; inputs += Rows, to += Rows * kIntegerPanel) {
        _Pragma("GCC unroll 8") for (int r = 0; r < Rows; ++r) walk.rows[r] = inputs[r];
        walk.weights = weights;
        sum_tile<Bytes>(p, walk, filter, to);
    }
}

template <bool Bytes, int Vectors = kVectors>
void sum_filters(const IntegerProduct& p, Size filter) {
    constexpr Size kFilters = Vectors * W;
    // Tiles of nearly equal height: a last one of one or two rows would wait for its own results.
    const Size tiles = divide_up(p.rows, kRows), least = p.rows / tiles, taller = p.rows % tiles;
    const Size words = p.run_count * p.run_words, pace = divide_up(kFilters * sizeof(Word), tiles);
    for (; filter + kFilters <= p.panels * kIntegerPanel; filter += kFilters) {
        const char* ahead = reinterpret_cast<const char*>(p.weights + (filter + kFilters) * words);
        if (taller) sum_tiles<kRows, Vectors, Bytes>(p, least + 1, taller, 0, filter, ahead, pace);
        sum_tiles<kRows, Vectors, Bytes>(p, least, tiles - taller, taller * (least + 1), filter,
                                         ahead + taller * pace * words, pace);
    }
    if constexpr (kFilters > kIntegerPanel) sum_filters<Bytes, Vectors - kIntegerPanel / W>(p, filter);
}

void integer_sums(const IntegerProduct& p) { p.span ? sum_filters<true>(p, 0) : sum_filters<false>(p, 0); }
