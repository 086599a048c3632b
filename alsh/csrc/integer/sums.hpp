// Sums of integer products. They are all that differs between CPUs in an integer layer, and every
// form gives the same ones, bit for bit. Packing has bounded the weights so that none can overflow.
#pragma once

#include "common/types.hpp"

#define ALSH_KNOWS_AVX_VNNI (__GNUC__ >= 11 || __clang_major__ >= 13)

namespace alsh {

using Word = std::int32_t;  // four bytes, or two 16-bit values, of neighbouring channels

constexpr Size kIntegerPanel = 16;  // filters

// Rows of inputs times panels of filters. Inputs are unsigned bytes and weights signed ones, unless
// `span` is 0: then both are 16-bit values.
//
// A CPU without a dot product adds the products of a word's first two bytes in one 16-bit lane, and
// those of the last two in another. It goes on for `span` words of a run before it widens them.
struct IntegerProduct {
    const std::uint8_t* const* inputs;  // for each row
    Size rows, shift;
    const Size* runs;  // the byte at which each run of `run_words` starts in a row
    Size run_count, run_words, span;
    const Word* weights;  // (panels, runs, run_words, kIntegerPanel); what follows is prefetched
    Size panels;
    const std::int32_t* totals;  // (panels, kIntegerPanel): the sum of each filter's bytes
    std::int32_t* sums;          // (panels, rows, kIntegerPanel), with `panel_stride` between panels
    Size panel_stride;
};

// Some rows of a depthwise layer's output, for panels of channels. A word of weights holds four rows of
// one column of the kernel. Its first two bytes share a 16-bit lane, and so do the last two.
struct DepthwiseProduct {
    const std::uint8_t* input;  // padded already; a whole panel is read of each pixel
    Size row_stride, pixel_stride;
    Size side, stride;     // 3, 5 or 7, and 1 or 2
    Size height, width;    // of the output
    const Word* weights;   // (panels, side, words of a column, kIntegerPanel)
    Size panels;
    const std::int32_t* totals;
    std::int32_t* sums;  // (panels, height, width, kIntegerPanel)
};

struct IntegerForm {
    const char* name;
    bool has_dot;  // whether it adds bytes' products in 32 bits at once, and so ignores `span`
    void (*sums)(const IntegerProduct&);
    void (*depthwise_sums)(const DepthwiseProduct&);
};

extern const IntegerForm kAvx512Vnni, kAvx512Integers, kAvxVnni, kAvx2Integers, kArmDot;

// Those that this CPU can run, best first, ending with a null pointer.
const IntegerForm* const* supported_integer_forms();

}  // namespace alsh
