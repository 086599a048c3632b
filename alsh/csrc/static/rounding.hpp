// From floats to the integers that an integer layer reads. What lies outside their range is clamped,
// and NaN becomes the lowest of them.

// Rounds to the nearest, and ties to even.
ALSH_INLINE Lanes rounded_within(Vec v, Vec low, Vec high) {
#if defined(ALSH_AVX512)
    return Lanes(_mm512_cvtps_epi32(_mm512_min_ps(_mm512_max_ps(v, low), high)));
#elif defined(ALSH_AVX2)
    return Lanes(_mm256_cvtps_epi32(_mm256_min_ps(_mm256_max_ps(v, low), high)));
#else
    const Vec rounder = splat(12582912);  // 1.5 * 2^23: adding it leaves an integer in the low bits
    v = v > low ? v : low;
    return Lanes((v < high ? v : high) + rounder) - Lanes(rounder);
#endif
}

ALSH_INLINE void store_shorts(std::int16_t* to, Vec v, Vec limit) {
    const Lanes whole = rounded_within(v, -limit, limit);
#ifdef ALSH_AVX2
    const auto shorts = _mm_packs_epi32(_mm256_castsi256_si128(__m256i(whole)), _mm256_extracti128_si256(__m256i(whole), 1));
#else
    typedef std::int16_t Shorts __attribute__((vector_size(2 * W)));
    const Shorts shorts = __builtin_convertvector(whole, Shorts);
#endif
    std::memcpy(to, &shorts, 2 * W);
}

// `count` may exceed the vector's width.
ALSH_INLINE void store_bytes(std::uint8_t* to, Vec v, Size count) {
#ifdef ALSH_AVX2  // NaN and large negative values convert to the lowest integer, which packs to 0
    const __m256i whole = _mm256_cvtps_epi32(_mm256_min_ps(splat(255), v));
    const __m128i shorts = _mm_packs_epi32(_mm256_castsi256_si128(whole), _mm256_extracti128_si256(whole, 1));
    const std::uint64_t bytes = _mm_cvtsi128_si64(_mm_packus_epi16(shorts, shorts));
#else
    typedef std::uint8_t Bytes __attribute__((vector_size(W)));
    const Bytes bytes = __builtin_convertvector(rounded_within(v, Vec{}, splat(255)), Bytes);
#endif
    if (__builtin_expect(count >= W, 1)) {
        std::memcpy(to, &bytes, W);
    } else {
        const auto spilled = bytes;
        std::memcpy(to, &spilled, count);
    }
}

// NaN stays.
ALSH_INLINE Vec at_most(Vec v, Vec high) {
#if defined(ALSH_AVX512)
    return _mm512_min_ps(high, v);
#elif defined(ALSH_AVX2)
    return _mm256_min_ps(high, v);
#else
    return high < v ? high : v;
#endif
}

typedef std::uint16_t Halves __attribute__((vector_size(2 * W)));
typedef std::uint32_t Bits __attribute__((vector_size(4 * W)));

ALSH_INLINE void store_first(void* to, Bits v, Size bytes) {
#ifdef ALSH_AVX512
    if (!__builtin_constant_p(bytes) || bytes == 48) return _mm512_mask_storeu_epi8(to, ~0ull >> (64 - bytes), __m512i(v));
#endif
    std::memcpy(to, &v, bytes);
}

// The first `count` values of up to four vectors, none of them over 255. Packing four costs no more than one.
template <int Vectors>
ALSH_INLINE void store_byte_vectors(std::uint8_t* to, const Vec (&v)[Vectors], Size count) {
#if defined(ALSH_AVX512)
    const auto whole = [&](int i) __attribute__((always_inline)) { return _mm512_cvtps_epi32(v[i < Vectors ? i : 0]); };
    const __m512i low = _mm512_packs_epi32(whole(0), whole(1)), high = Vectors > 2 ? _mm512_packs_epi32(whole(2), whole(3)) : low;
    const Lanes order{0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15};
    const __m512i bytes = _mm512_permutexvar_epi32(__m512i(order), _mm512_packus_epi16(low, high));
    store_first(to, Bits(bytes), count);
#elif defined(ALSH_AVX2)
    const auto whole = [&](int i) __attribute__((always_inline)) { return _mm256_cvtps_epi32(v[i < Vectors ? i : 0]); };
    const __m256i low = _mm256_packs_epi32(whole(0), whole(1)), high = Vectors > 2 ? _mm256_packs_epi32(whole(2), whole(3)) : low;
    const __m256i bytes = _mm256_permutevar8x32_epi32(_mm256_packus_epi16(low, high), __m256i(Lanes{0, 4, 1, 5, 2, 6, 3, 7}));
    store_first(to, Bits(bytes), count);
#else
    for (int i = 0; i < Vectors; ++i) store_bytes(to + i * W, v[i], count - i * W);
#endif
}

// `count` may exceed the vector's width.
ALSH_INLINE Vec load_halves(const std::uint16_t* from, Size count) {
#if defined(ALSH_AVX512)
    const __m256i halves = count >= W ? load_as<__m256i>(from) : _mm256_maskz_loadu_epi16((1u << count) - 1, from);
    return Vec(Bits(_mm512_cvtepu16_epi32(halves)) << 16);
#else
    Halves halves{};
    std::memcpy(&halves, from, 2 * smaller(count, W));
#ifdef ALSH_AVX2
    return Vec(Bits(_mm256_cvtepu16_epi32(__m128i(halves))) << 16);
#else
    return Vec(__builtin_convertvector(halves, Bits) << 16);
#endif
#endif
}

// The upper halves of two vectors' floats, rounded to the nearest.
ALSH_INLINE Bits upper_halves(Vec first, Vec second) {
    const Bits a = Bits(first) + 0x8000, b = Bits(second) + 0x8000;
#if defined(ALSH_AVX512)
    const Lanes pairs{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return Bits(_mm512_permutex2var_epi16(__m512i(a), __m512i(pairs * 0x40004 + 0x30001), __m512i(b)));
#elif defined(ALSH_AVX2)
    return Bits(_mm256_permute4x64_epi64(_mm256_packus_epi32(__m256i(a >> 16), __m256i(b >> 16)), 0xD8));
#else
    const Halves both[] = {__builtin_convertvector(a >> 16, Halves), __builtin_convertvector(b >> 16, Halves)};
    return load_as<Bits>(both);
#endif
}

template <int Vectors>
ALSH_INLINE void store_half_vectors(std::uint16_t* to, const Vec (&v)[Vectors], Size count) {
    ALSH_UNROLL
    for (int i = 0; i < Vectors; i += 2) {
        const Bits both = upper_halves(v[i], v[i + 1 < Vectors ? i + 1 : i]);
        if (i + 2 < Vectors) std::memcpy(to + i * W, &both, sizeof both);
        else store_first(to + i * W, both, 2 * (count - i * W));
    }
}

ALSH_INLINE Vec load_sums(const std::int32_t* from) { return __builtin_convertvector(load_as<Lanes>(from), Vec); }

void round_step(const Step& step, Share share) {
    const View x = step.input;
    const ByteView out = step.output_bytes;
    const Vec zero = splat(step.bytes.zero);
    // A photo's three channels fill no vector, so its whole row is taken as one pixel.
    const bool whole_rows = x.channels % W && x.pixel_stride == x.channels && out.pixel_stride == x.channels;
    const Size pixels = whole_rows ? 1 : x.width, run = whole_rows ? x.width * x.channels : x.channels;
    const float* scales = step.bytes.scales;
    if (whole_rows) {
        float* repeated = scratch<float>(Slot::first, run);
        for (Size i = 0; i < x.width; ++i) std::memcpy(repeated + i * x.channels, scales, x.channels * sizeof(float));
        scales = repeated;
    }
    for_ranges(share, x.count * x.height, [&](Size begin, Size end) {
        Lanes odd{};  // a finite value less itself has no bit set
        const auto scaled = [&](const float* from, Size c, Size lanes) __attribute__((always_inline)) {
            const Vec value = load_up_to(from + c, lanes);
            odd |= Lanes(value - value);
            return at_most(value * load_up_to(scales + c, lanes) + zero, splat(255));
        };
        for (Size row = begin; row < end; ++row) {
            const float* from = x.pixel(row / x.height, row % x.height, 0);
            std::uint8_t* to = out.pixel(row / x.height, row % x.height, 0);
            for (Size i = 0; i < pixels; ++i, from += x.pixel_stride, to += out.pixel_stride) {
                Size c = 0;
                for (; c + 4 * W <= run; c += 4 * W) {
                    const Vec four[] = {scaled(from, c, W), scaled(from, c + W, W), scaled(from, c + 2 * W, W), scaled(from, c + 3 * W, W)};
                    store_byte_vectors(to + c, four, 4 * W);
                }
                for (; c < run; c += W) store_bytes(to + c, scaled(from, c, run - c), run - c);
            }
        }
        for (int lane = 0; step.tally && lane < W; ++lane)
            if (odd[lane]) __atomic_fetch_add(step.tally, 1, __ATOMIC_RELAXED);
    });
}

// Fills all of the output but the part that the input has at (pad_top, pad_left). Its pixels have no gaps.
void border_step(const Step& step, Share share) {
    const ByteView &inner = step.input_bytes, &out = step.output_bytes;
    const Size top = step.window.pad_top, left = step.window.pad_left, right = left + inner.width;
    for (Size row = 0; share.thread == 0 && row < out.count * out.height; ++row) {
        const Size image = row / out.height, y = row % out.height;
        const bool crosses = y >= top && y < top + inner.height;
        std::memset(out.pixel(image, y, 0), step.bytes.zero, (crosses ? left : out.width) * out.channels);
        if (crosses) std::memset(out.pixel(image, y, right), step.bytes.zero, (out.width - right) * out.channels);
    }
}
