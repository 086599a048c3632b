// What each instruction set does in its own way: partial vectors, and squeezing out zeros.

#if defined(ALSH_AVX512)

ALSH_INLINE Vec load_some(const float* from, Size count) {
    return _mm512_maskz_loadu_ps(__mmask16((1u << count) - 1), from);
}

ALSH_INLINE void store_some(float* to, Vec v, Size count) {
    _mm512_mask_storeu_ps(to, __mmask16((1u << count) - 1), v);
}

// Writes whole vectors, `apart` floats apart, with the lanes first where any of them is not zero.
// Returns the number of those lanes.
template <int Rows>
ALSH_INLINE Size squeeze(const Vec (&v)[Rows], Lanes places, float* values, Size apart, std::int32_t* offsets) {
    __mmask16 kept = 0;
    for (int r = 0; r < Rows; ++r) kept |= _mm512_cmp_ps_mask(v[r], Vec{}, _CMP_NEQ_UQ);
    // Merging into the source avoids a false dependence that the zeroing form has on Zen 4.
    for (int r = 0; r < Rows; ++r) _mm512_storeu_ps(values + r * apart, _mm512_mask_compress_ps(v[r], kept, v[r]));
    _mm512_storeu_si512(offsets, _mm512_mask_compress_epi32(__m512i(places), kept, __m512i(places)));
    return __builtin_popcount(kept);
}

#elif defined(ALSH_AVX2)

ALSH_INLINE __m256i first_lanes(Size count) { return __m256i(Lanes{0, 1, 2, 3, 4, 5, 6, 7} < int(count)); }

ALSH_INLINE Vec load_some(const float* from, Size count) { return _mm256_maskload_ps(from, first_lanes(count)); }

ALSH_INLINE void store_some(float* to, Vec v, Size count) {  // masked stores are slow on AMD
    ALSH_UNROLL
    for (int i = 0; i < W; ++i)
        if (i < count) to[i] = v[i];
}

struct SetBits {
    std::uint8_t places[256][8] = {};

    constexpr SetBits() {
        for (int mask = 0; mask < 256; ++mask)
            for (int bit = 0, found = 0; bit < 8; ++bit)
                if (mask >> bit & 1) places[mask][found++] = bit;
    }
};

template <int Rows>
ALSH_INLINE Size squeeze(const Vec (&v)[Rows], Lanes places, float* values, Size apart, std::int32_t* offsets) {
    static constexpr SetBits kSetBits;
    int kept = 0;
    for (int r = 0; r < Rows; ++r) kept |= _mm256_movemask_ps(_mm256_cmp_ps(v[r], Vec{}, _CMP_NEQ_UQ));
    const __m256i order =
        _mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(kSetBits.places[kept])));
    for (int r = 0; r < Rows; ++r) _mm256_storeu_ps(values + r * apart, _mm256_permutevar8x32_ps(v[r], order));
    _mm256_storeu_si256(reinterpret_cast<__m256i*>(offsets), _mm256_permutevar8x32_epi32(__m256i(places), order));
    return __builtin_popcount(kept);
}

#else

ALSH_INLINE Vec load_some(const float* from, Size count) {
    Vec v = {};
    ALSH_UNROLL
    for (int i = 0; i < W; ++i)
        if (i < count) v[i] = from[i];
    return v;
}

ALSH_INLINE void store_some(float* to, Vec v, Size count) {
    ALSH_UNROLL
    for (int i = 0; i < W; ++i)
        if (i < count) to[i] = v[i];
}

template <int Rows>
ALSH_INLINE Size squeeze(const Vec (&v)[Rows], Lanes places, float* values, Size apart, std::int32_t* offsets) {
    Size found = 0;
    ALSH_UNROLL
    for (int i = 0; i < W; ++i) {
        bool kept = false;
        for (int r = 0; r < Rows; ++r) values[r * apart + found] = v[r][i], kept |= v[r][i] != 0;
        offsets[found] = places[i];
        found += kept;
    }
    return found;
}

#endif

// `count` may exceed the vector's width.
ALSH_INLINE Vec load_up_to(const float* from, Size count) {
    return __builtin_expect(count >= W, 1) ? load(from) : load_some(from, count);
}

ALSH_INLINE void store_up_to(float* to, Vec v, Size count) {
    __builtin_expect(count >= W, 1) ? store(to, v) : store_some(to, v, count);
}

// Or the compiler loads it again for each instruction that uses it.
ALSH_INLINE Vec in_register(Vec v) {
#ifdef __x86_64__
    asm("" : "+v"(v));
#endif
    return v;
}

ALSH_INLINE Vec splat(float value) { return value - Vec{}; }
ALSH_INLINE Size greater(Size a, Size b) { return a > b ? a : b; }
ALSH_INLINE Size parts_of(Size count, Size part) { return (count + part - 1) / part; }
ALSH_INLINE Size whole_vectors(Size count) { return parts_of(count, kWidestVector) * kWidestVector; }

// Stands in for each pixel of the padding.
float* zero_pixel(Size channels) {
    float* zeros = scratch<float>(Slot::zeros, channels);
    std::memset(zeros, 0, channels * sizeof(float));
    return zeros;
}

ALSH_INLINE const float* pixel_or(const View& x, Size image, Size y, Size column, const float* zeros) {
    const bool inside = y >= 0 && y < x.height && column >= 0 && column < x.width;
    return inside ? x.pixel(image, y, column) : zeros;
}
