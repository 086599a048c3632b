// Vectors of W floats. Included once for each instruction set, inside an unnamed namespace.

typedef float Vec __attribute__((vector_size(4 * W)));
typedef int Lanes __attribute__((vector_size(4 * W)));

#define ALSH_INLINE inline __attribute__((always_inline))
#define ALSH_UNROLL _Pragma("GCC unroll 16")

ALSH_INLINE Size smaller(Size a, Size b) { return a < b ? a : b; }

ALSH_INLINE Vec load(const float* from) {
    Vec v;
    std::memcpy(&v, from, sizeof v);
    return v;
}

template <class Vector>
ALSH_INLINE Vector load_as(const void* from) {
    Vector v;
    std::memcpy(&v, from, sizeof v);
    return v;
}

ALSH_INLINE void store(float* to, Vec v) { std::memcpy(to, &v, sizeof v); }

// Both let NaN through, as PyTorch does.
ALSH_INLINE Vec larger(Vec a, Vec b) { return ((a > b) | (a != a)) ? a : b; }
ALSH_INLINE Vec rectified(Vec v) { return v < 0 ? Vec{} : v; }

// With a and b cut into runs of S lanes: their even runs in turn, or their odd ones.
template <int S, bool Odd, int... I>
ALSH_INLINE Vec weave(Vec a, Vec b, std::integer_sequence<int, I...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, ((I & S ? W + I - S : I) + Odd * S)...);
#else
    return __builtin_shuffle(a, b, Lanes{((I & S ? W + I - S : I) + Odd * S)...});
#endif
}

template <int S, bool Odd>
ALSH_INLINE Vec weave(Vec a, Vec b) {
    return weave<S, Odd>(a, b, std::make_integer_sequence<int, W>{});
}

template <int S = 1>
ALSH_INLINE float lane_sum(Vec v) {
    if constexpr (S < W) return lane_sum<2 * S>(weave<S, false>(v, v) + weave<S, true>(v, v));
    return v[0];
}

template <int S = 1>
ALSH_INLINE void transpose(Vec* rows) {
    if constexpr (S < W) {
        ALSH_UNROLL
        for (int i = 0; i < W; ++i) {
            if (i & S) continue;
            const Vec a = rows[i], b = rows[i + S];
            rows[i] = weave<S, false>(a, b);
            rows[i + S] = weave<S, true>(a, b);
        }
        transpose<2 * S>(rows);
    }
}

// Channels-last to one vector per channel: lane i comes from pixels[i] + offset.
ALSH_INLINE void gather_channels(const float* const* pixels, Size offset, Size count, Vec* to,
                                 Size stride) {
    Vec rows[W];
    ALSH_UNROLL
    for (int i = 0; i < W; ++i) rows[i] = load(pixels[i] + offset);
    transpose(rows);
    ALSH_UNROLL
    for (int i = 0; i < W; ++i)
        if (i < count) to[i * stride] = rows[i];
}

// The reverse, for `count` channels. A null pixel lies outside the output.
ALSH_INLINE void scatter_channels(const Vec* from, Size count, float* const* pixels, Size offset) {
    Vec rows[W];
    ALSH_UNROLL
    for (int i = 0; i < W; ++i) rows[i] = from[i];
    transpose(rows);
    if (count == W) {
        ALSH_UNROLL
        for (int i = 0; i < W; ++i)
            if (pixels[i]) store(pixels[i] + offset, rows[i]);
    } else {
        Vec spilled[W];
        ALSH_UNROLL
        for (int i = 0; i < W; ++i) spilled[i] = rows[i];
        for (int i = 0; i < W; ++i)
            if (pixels[i]) std::memcpy(pixels[i] + offset, spilled + i, count * sizeof(float));
    }
}
