// Activations. Each lets NaN through, as PyTorch's does.

ALSH_INLINE Vec clamped(Vec v, Vec low, Vec high) {
#if defined(ALSH_AVX512)
    return _mm512_min_ps(high, _mm512_max_ps(low, v));  // these give their second operand for NaN
#elif defined(ALSH_AVX2)
    return _mm256_min_ps(high, _mm256_max_ps(low, v));
#else
    v = low > v ? low : v;
    return high < v ? high : v;
#endif
}

// e^x = 2^n e^r with |r| <= ln(2) / 2, and e^r from its series. Overflow gives infinity.
ALSH_INLINE Vec exponential(Vec x) {
    constexpr float kRounder = 12582912;  // 1.5 * 2^23: adding it leaves an integer in the low bits
    x = clamped(x, splat(-87), splat(88.8f));
    const Vec shifted = x * 1.44269504f + kRounder, n = shifted - kRounder;
    const Vec r = x - n * 0.693359375f + n * 2.12194440e-4f;  // ln 2 in two parts
    Vec series = splat(1.f / 720);
    ALSH_UNROLL
    for (float factor : {1.f / 120, 1.f / 24, 1.f / 6, 0.5f, 1.f, 1.f}) series = series * r + factor;
    return series * Vec(((Lanes(shifted) + 127) & 0xFF) << 23);
}

// The normal distribution function, by formula 7.1.26 of Abramowitz and Stegun.
ALSH_INLINE Vec normal_share(Vec x) {
    const Vec z = (x < 0 ? -x : x) * 0.70710678f, t = 1 / (1 + 0.3275911f * z);
    Vec series = splat(1.061405429f);
    ALSH_UNROLL
    for (float factor : {-1.453152027f, 1.421413741f, -0.284496736f, 0.254829592f}) series = series * t + factor;
    const Vec tail = 0.5f * t * series * exponential(-z * z);
    return x < 0 ? tail : 1 - tail;
}

template <Curve C>
ALSH_INLINE Vec curve_at(Vec v, float slope) {
    if constexpr (C == Curve::leaky) return v < 0 ? v * slope : v;
    if constexpr (C == Curve::sigmoid) return 1 / (1 + exponential(-v));
    if constexpr (C == Curve::silu) return v / (1 + exponential(-v));
    if constexpr (C == Curve::hardsigmoid) return clamped(v + 3, Vec{}, splat(6)) * (1.f / 6);
    if constexpr (C == Curve::hardswish) return v * curve_at<Curve::hardsigmoid>(v, slope);
    if constexpr (C == Curve::gelu) return v * normal_share(v);
}

template <Curve C>
void bend_with(float* values, Size count, float slope) {
    for (Size i = 0; i < count; i += W)
        store_up_to(values + i, curve_at<C>(load_up_to(values + i, count - i), slope), count - i);
}

// A kernel clamps in its registers. Any other curve is applied to what it has just stored.
struct Finish {
    Vec low, high;
    Activation activation;

    explicit Finish(const Activation& a) : activation(a) {
        low = splat(bends() ? -__builtin_inff() : a.low);
        high = splat(bends() ? __builtin_inff() : a.high);
    }

    bool bends() const { return activation.curve != Curve::clamp; }
    ALSH_INLINE Vec clamp(Vec v) const { return clamped(v, low, high); }

    __attribute__((noinline)) void bend(float* values, Size count) const {
        switch (activation.curve) {
            case Curve::clamp: return;
            case Curve::leaky: return bend_with<Curve::leaky>(values, count, activation.low);
            case Curve::sigmoid: return bend_with<Curve::sigmoid>(values, count, 0);
            case Curve::silu: return bend_with<Curve::silu>(values, count, 0);
            case Curve::hardsigmoid: return bend_with<Curve::hardsigmoid>(values, count, 0);
            case Curve::hardswish: return bend_with<Curve::hardswish>(values, count, 0);
            case Curve::gelu: return bend_with<Curve::gelu>(values, count, 0);
        }
    }
};
