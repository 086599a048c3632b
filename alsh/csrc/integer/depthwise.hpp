// The sums of a depthwise layer. A word holds one channel of four rows, so that one product of words
// covers a column of the kernel, and neighbouring outputs share it. Included after tiles.hpp, with:
//   picked   for each byte of a pattern, that one of W bytes in memory, or 0 where the pattern has 0x80

// W channels of up to four rows.
template <int Rows>
ALSH_INLINE Ints stacked(const std::uint8_t* from, Size row_stride, const Ints (&patterns)[4]) {
    Ints words = picked(from, patterns[0]);
    _Pragma("GCC unroll 4") for (int r = 1; r < Rows && r < 4; ++r) words |= picked(from + r * row_stride, patterns[r]);
    return words;
}

template <int Side, int Stride>
void depthwise_lanes(const DepthwiseProduct& p, Size channel) {
    constexpr int kWords = (Side + 3) / 4, kShared = Side - Stride;
    const Size panel = channel / kIntegerPanel, within = channel % kIntegerPanel;
    const Size row_stride = p.row_stride, pixel_stride = p.pixel_stride, width = p.width;
    Ints patterns[4], weights[Side][kWords], columns[Side][kWords];
    for (int r = 0; r < 4; ++r)
        for (int i = 0; i < W; ++i) patterns[r][i] = Word((0x80808080u & ~(0xFFu << 8 * r)) | i << 8 * r);
#define ALSH_EACH_WORD(begin, end) \
    _Pragma("GCC unroll 8") for (int j = begin; j < end; ++j) _Pragma("GCC unroll 2") for (int k = 0; k < kWords; ++k)
    ALSH_EACH_WORD(0, Side) weights[j][k] = load_ints(p.weights + ((panel * Side + j) * kWords + k) * kIntegerPanel + within);
    const Ints start = kInputOffset ? kInputOffset * load_ints(p.totals + channel) : Ints{};
    std::int32_t* to = p.sums + panel * p.height * width * kIntegerPanel + within;
    for (Size y = 0; y < p.height; ++y) {
        const std::uint8_t* from = p.input + y * Stride * row_stride + channel;
        const auto column = [&](int j, int k) __attribute__((always_inline)) {
            const std::uint8_t* top = from + j * pixel_stride + 4 * k * row_stride;
            return k ? stacked<Side - 4>(top, row_stride, patterns) : stacked<Side>(top, row_stride, patterns);
        };
        ALSH_EACH_WORD(0, kShared) columns[j][k] = column(j, k);
        for (Size x = 0; x < width; ++x, from += Stride * pixel_stride, to += kIntegerPanel) {
            ALSH_EACH_WORD(kShared, Side) columns[j][k] = column(j, k);
            Ints sums = start;
            ALSH_EACH_WORD(0, Side) sums = add_quads(sums, columns[j][k], weights[j][k]);
            store_ints(to, sums);
            ALSH_EACH_WORD(0, kShared) columns[j][k] = columns[j + Stride][k];
        }
    }
#undef ALSH_EACH_WORD
}

template <int Side>
auto depthwise_of(Size stride) {
    return stride == 1 ? depthwise_lanes<Side, 1> : depthwise_lanes<Side, 2>;
}

void depthwise_sums(const DepthwiseProduct& p) {
    const auto sum = p.side == 3 ? depthwise_of<3>(p.stride) : p.side == 5 ? depthwise_of<5>(p.stride) : depthwise_of<7>(p.stride);
    for (Size channel = 0; channel < p.panels * kIntegerPanel; channel += W) sum(p, channel);
}
