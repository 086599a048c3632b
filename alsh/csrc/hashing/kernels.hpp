// The vector loops of hashing.

void add_rows(float* to, const float* from, Size rows, Size count) {
    if (count < W && rows >= W) {  // few channels: W rows are a whole number of vectors
        float folded[W * W] = {};
        add_rows(folded, from, rows / W, W * count);
        for (Size i = 0; i < W * count; i += count)
            for (Size c = 0; c < count; ++c) to[c] += folded[i + c];
        return add_rows(to, from + rows / W * W * count, rows % W, count);
    }
    Size i = 0;
    for (; i + W <= count; i += W) {
        Vec even = load(to + i), odd = {};
        Size row = 0;
        for (; row + 1 < rows; row += 2) {
            even += load(from + row * count + i);
            odd += load(from + (row + 1) * count + i);
        }
        store(to + i, row < rows ? even + odd + load(from + row * count + i) : even + odd);
    }
    for (; i < count; ++i) {
        float sum = to[i];
        for (Size row = 0; row < rows; ++row) sum += from[row * count + i];
        to[i] = sum;
    }
}

// Adds one kernel position of a group of patches to their projections, (kPatchGroup, stride).
void project(const float* const* pixels, const IndexList& channels, Size image, const float* planes,
             Size stride, float* sums) {
    for (Size column = 0; column < stride; column += W) {
        Vec group[kPatchGroup];
        ALSH_UNROLL
        for (int p = 0; p < kPatchGroup; ++p) group[p] = load(sums + p * stride + column);
        for (Size c = 0; c < channels.count; ++c) {
            const Vec plane = load(planes + channels.at(image, c) * stride + column);
            ALSH_UNROLL
            for (int p = 0; p < kPatchGroup; ++p) group[p] += pixels[p][c] * plane;
        }
        ALSH_UNROLL
        for (int p = 0; p < kPatchGroup; ++p) store(sums + p * stride + column, group[p]);
    }
}

template <int S = 1>
ALSH_INLINE Vec hadamard_within(Vec v) {
    if constexpr (S < W) {
        const Vec signs = weave<S, false>(Vec{} + 1, Vec{} - 1);
        return hadamard_within<2 * S>(weave<S, false>(v, v) + signs * weave<S, true>(v, v));
    }
    return v;
}

// `size` is a power of two, and at least kWidestVector.
void hadamard(const float* from, float* to, Size size, float scale) {
    for (Size i = 0; i < size; i += W) store(to + i, hadamard_within(load(from + i) * scale));
    for (Size half = W; half < size; half *= 2) {
        for (float* run = to; run < to + size; run += 2 * half) {
            for (Size i = 0; i < half; i += W) {
                const Vec a = load(run + i), b = load(run + half + i);
                store(run + i, a + b);
                store(run + half + i, a - b);
            }
        }
    }
}
