// A program is a list of steps that run one after another, with no return to Python in between.
// Its kernels have vectors over filters or channels. Callers have checked every size and index.
#pragma once

#include "common/types.hpp"
#include "integer/sums.hpp"

namespace alsh {

// (N, H, W, C) with strides in values. Only `copy` takes a channel stride other than 1.
template <class Value>
struct ViewOf {
    Value* data;
    Size count, height, width, channels;
    Size image_stride, row_stride, pixel_stride, channel_stride;

    Value* pixel(Size image, Size y, Size x) const {
        return data + image * image_stride + y * row_stride + x * pixel_stride;
    }
};
using View = ViewOf<float>;
using ByteView = ViewOf<std::uint8_t>;
using HalfView = ViewOf<std::uint16_t>;  // bfloat16: the upper half of each float
constexpr Size kSpareBytes = 16;  // after a ByteView; they may be read, and are then multiplied by zero

// A value's byte is the value times its channel's scale, plus `zero`, rounded.
struct ByteScale {
    const float* scales;
    int zero;
};

enum class Curve { clamp, leaky, sigmoid, silu, hardsigmoid, hardswish, gelu };

struct Activation {
    Curve curve;
    float low, high;  // of `clamp`; `low` is the slope of `leaky`
};

enum class Kind {
    direct, sparse, paired, winograd, patch, depthwise, int8, int8_depthwise, int16,
    max_pool, mean_pool, adaptive_pool, map, copy, round, border, watch
};

constexpr Size kPatchPanel = 64;

// A key's bucket is the number of edges below it. A filter runs if its scores sum to 0 or more.
struct Tables {
    const float* edges;          // (buckets - 1, tables)
    const std::int16_t* scores;  // (tables, buckets, filters rounded up to kWidestVector)
    Size buckets, shared;        // a key serves `shared` x `shared` patches
};

// A convolution gives pool(activation(input * weights + bias + other)).
// Filters are packed in panels, and the last one is filled with zeros:
//   direct     (groups, panels, kh, kw, C / groups, panel); the input is padded already
//   sparse     (panels, C / block, kh, kw, block, panel), and so is paired
//   winograd   (panels, tile * tile, C, panel)
//   patch      (panels, C / block, panel, kh, kw, block), with a short last panel
//   depthwise  (kh, kw, C rounded up to kWidestVector)
//   int8       words: (panels, kh * kw * C / 4, kIntegerPanel); the input is bytes, padded already
//   int8_depthwise  words, as integer/sums.hpp describes; the input is as for int8
//   int16      words: (panels, tile * tile, panel / kIntegerPanel, C / 2, kIntegerPanel), for Winograd
// An integer sum times its `scale`, which int16 has for each point too, is the float that it stands for.
// `map` gives activation((input * scale + shift) + other), or times `other`, channel by channel.
// `watch` has no output. It adds to `tally` the number of values outside its activation's limits.
// `round` adds to its own if any value is not finite.
// binding/steps.cpp says which kind takes which of these parameters.
struct Step {
    Kind kind;
    View input, output;
    View other, keys;  // either's data may be null
    // A step that has only bytes or halves has their shape in the view of floats, with no data.
    ByteView input_bytes, output_bytes;
    HalfView other_halves, output_halves;
    ByteScale bytes;  // of the output
    const float *weights, *bias;
    const Word* words;
    const std::int32_t* totals;
    const float* point_scales;  // take a Winograd tile's values to integers, up to `limit` either way
    Size limit, span;
    const IntegerForm* integers;
    std::int64_t* tally;  // may be null
    const float *scale, *shift;
    const std::int64_t* index;  // each output channel's source, or -1 for zeros
    Window window, pool;        // pool.height is 0 without one
    Size groups;
    Size panel, block;  // the filters and the channels that one sweep covers
    Size tile;          // the side of a Winograd tile of the input
    Activation activation;
    bool multiplies, counts_padding;
    Tables tables;
};

// How many items were taken from one thread's range: from its front, and from its back.
struct alignas(64) Taken {
    std::uint64_t both = 0;
};

// One thread's part of a step. Each has an even range of the items, and helps with the others' from
// their ends once it is done: cores seldom run at the same speed, and zeros are not spread evenly.
struct Share {
    Size thread = 0, threads = 1;
    Taken* taken = nullptr;  // for each thread

    // The next of `count` items, or -1. `turn` starts at 0, and is this function's to keep.
    Size take(Size count, Size& turn) const {
        if (threads == 1) return turn < count ? turn++ : -1;
        for (; turn < threads; ++turn) {
            const Size owner = (thread + turn) % threads;
            const Size begin = count * owner / threads, end = count * (owner + 1) / threads;
            const std::uint64_t before = __atomic_fetch_add(&taken[owner].both, turn ? 1ull << 32 : 1, __ATOMIC_RELAXED);
            const Size front = before & 0xFFFFFFFF, back = before >> 32;
            if (front + back < end - begin) return turn ? end - 1 - back : begin + front;
        }
        return -1;
    }
};

// False if memory ran out. `seconds` may be null, or else gains each step's time.
bool run_steps(const Form&, const Step* steps, Size count, double* seconds, int threads);

}  // namespace alsh
