// A spinner's whole chain for one vector. Complex arrays are all real parts, then all imaginary ones.

struct Complex {
    Vec re, im;
};

ALSH_INLINE Complex load_complex(const float* from, Size apart) { return {load(from), load(from + apart)}; }
ALSH_INLINE void store_complex(float* to, Size apart, Complex v) { store(to, v.re), store(to + apart, v.im); }
ALSH_INLINE Complex times(Complex a, Complex b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
ALSH_INLINE Complex conjugate(Complex a) { return {a.re, -a.im}; }

template <int S>
ALSH_INLINE Complex butterflies(Complex v) {
    const Vec signs = weave<S, false>(Vec{} + 1, Vec{} - 1);
    return {weave<S, false>(v.re, v.re) + signs * weave<S, true>(v.re, v.re),
            weave<S, false>(v.im, v.im) + signs * weave<S, true>(v.im, v.im)};
}

// The FFT's stages within a vector, the product with the spectrum, and those stages undone.
template <int S = W / 2>
ALSH_INLINE Complex filter_within(Complex v, Complex spectrum, const float* twiddles, Size apart) {
    if constexpr (S == 1) return butterflies<1>(times(butterflies<1>(v), spectrum));
    else {
        const Complex turn = load_complex(twiddles + 16 * __builtin_ctz(S), apart);
        return butterflies<S>(times(filter_within<S / 2>(times(butterflies<S>(v), turn), spectrum, twiddles, apart), conjugate(turn)));
    }
}

template <bool Inverse>
ALSH_INLINE void fft_stage(float* z, Size size, Size half, const float* twiddles) {
    for (float* run = z; run < z + size; run += 2 * half) {
        for (Size i = 0; i < half; i += W) {
            const Complex a = load_complex(run + i, size), turn = load_complex(twiddles + half + i, size + 64);
            Complex b = load_complex(run + half + i, size);
            if (Inverse) b = times(b, conjugate(turn));
            const Complex difference = {a.re - b.re, a.im - b.im};
            store_complex(run + i, size, {a.re + b.re, a.im + b.im});
            store_complex(run + half + i, size, Inverse ? difference : times(difference, turn));
        }
    }
}

// In place on the first half of z. The spectrum is in bit-reversed order, so nothing is reordered.
void toeplitz_product(const Spinner& s, float* z, const float* spectrum) {
    const Size n = s.size;
    for (Size i = 0; i < n; i += W) store_complex(z + i, n, {load(z + i) * load(s.twist + i), load(z + i) * load(s.twist + n + i)});
    for (Size half = n / 2; half >= W; half /= 2) fft_stage<false>(z, n, half, s.twiddles);
    for (Size i = 0; i < n; i += W)
        store_complex(z + i, n, filter_within(load_complex(z + i, n), load_complex(spectrum + i, n), s.twiddles + n, n + 64));
    for (Size half = W; half < n; half *= 2) fft_stage<true>(z, n, half, s.twiddles);
    for (Size i = 0; i < n; i += W) store(z + i, times(load_complex(z + i, n), conjugate(load_complex(s.twist + i, n))).re);
}

void spin(const Spinner& s, const float* from, float* to) {
    const Size n = s.size;
    float* z = scratch<float>(Slot::first, 2 * n);
    for (Size copy = 0; copy < s.copies; ++copy) {
        std::memcpy(z, from, s.inputs * sizeof(float));
        std::memset(z + s.inputs, 0, (n - s.inputs) * sizeof(float));
        for (const SpinStage* stage = s.stages; stage < s.stages + s.stage_count; ++stage) {
            if (stage->order) {
                std::memcpy(z + n, z, n * sizeof(float));
                for (Size i = 0; i < n; ++i) z[i] = z[n + (stage->order[copy * n + i] & (n - 1))];
            }
            for (Size i = 0; stage->diagonal && i < n; i += W) store(z + i, load(z + i) * load(stage->diagonal + copy * n + i));
            if (stage->hadamard) hadamard(z, z, n, 1 / std::sqrt(float(n)));
            if (stage->spectrum) toeplitz_product(s, z, stage->spectrum + 2 * copy * n);
        }
        std::memcpy(to + copy * n, z, smaller(n, s.outputs - copy * n) * sizeof(float));
    }
}
