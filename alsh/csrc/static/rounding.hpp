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
        for (Size row = begin; row < end; ++row) {
            const float* from = x.pixel(row / x.height, row % x.height, 0);
            std::uint8_t* to = out.pixel(row / x.height, row % x.height, 0);
            for (Size i = 0; i < pixels; ++i, from += x.pixel_stride, to += out.pixel_stride)
                for (Size c = 0; c < run; c += W)
                    store_bytes(to + c, load_up_to(from + c, run - c) * load_up_to(scales + c, run - c) + zero, run - c);
        }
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
