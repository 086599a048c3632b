// Every kernel, for the vector width W and the register counts that the including file has set.

#include "vectors.hpp"

#include "product.hpp"

#include "direct.hpp"
#include "winograd_matrices.hpp"
#include "winograd.hpp"

#include "lanes.hpp"

#include "activation.hpp"
#include "panel_product.hpp"
#include "sharing.hpp"
#include "tile_transform.hpp"

#include "step_pool.hpp"

#include "step_channels.hpp"
#include "step_direct.hpp"
#include "step_patch.hpp"
#include "step_sparse.hpp"
#include "step_winograd.hpp"

void run_step(const Step& step, const Share& share) {
    switch (step.kind) {
        case Kind::direct: return direct_step(step, share);
        case Kind::sparse: return sparse_step<1>(step, share);
        case Kind::paired: return sparse_step<2>(step, share);
        case Kind::patch: return patch_step(step, share);
        case Kind::winograd: return winograd_step(step, share);
        case Kind::depthwise: return depthwise_step(step, share);
        case Kind::max_pool: return max_pool_step(step, share);
        case Kind::mean_pool:
        case Kind::adaptive_pool: return mean_pool_step(step, share);
        case Kind::map: return map_step(step, share);
        case Kind::copy: return copy_step(step, share);
    }
}

void max_into(float* to, const float* from, Size count) {
    Size i = 0;
    for (; i + W <= count; i += W) store(to + i, larger(load(to + i), load(from + i)));
    for (; i < count; ++i) to[i] = to[i] > from[i] || to[i] != to[i] ? to[i] : from[i];
}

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

#define ALSH_KERNELS(name) \
    {name, W, kBlockVectors, winograd, direct, max_into, add_rows, project, hadamard, \
     transform_tiles, run_step}
