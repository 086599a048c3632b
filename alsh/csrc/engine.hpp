// The native engine, free of Python and of libtorch. Callers have checked every size and index.
// Images are float32 and channels-last, (N, H, W, C), and hold only their active channels.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <utility>

namespace alsh {

using Size = std::ptrdiff_t;

// Which channels are present: one row for the batch or one per image. No data means all of them.
struct IndexList {
    const std::int64_t* data;
    Size rows, count;
    Size at(Size image, Size i) const { return data ? data[(rows > 1 ? image * count : 0) + i] : i; }
};

struct Images {
    float* data;
    Size count, height, width, channels;
    float* pixel(Size image, Size y, Size x) const {
        return data + ((image * height + y) * width + x) * channels;
    }
};

struct Window {
    Size height, width, stride_y, stride_x, dilation_y, dilation_x, pad_top, pad_left;
};

struct Convolution {
    Images input, output;
    IndexList channels, filters;
    Window window;
    // Direct: (1, M, row), a row being (kh, kw, C). Winograd F(4, 3): (36, M, row), a row being C.
    const float* weights;
    Size all_filters, all_channels, row;
    const float* bias;
    bool winograd, relu;
    bool pool;  // a 2x2 max-pool, with Winograd only
};

// One thread's view of a convolution. A unit is a Winograd tile, or else an output pixel.
struct Block {
    Size image, first_unit, units, units_across, first_filter, filters;
    const float* padded;  // the zero-padded image, with a vector of slack at its end
    Size padded_width;
    const std::int32_t* offsets;  // for each row of `panel`, its weight's place in a row
    float* panel;
    float* products;
};

constexpr Size kFilterChunk = 48;  // a multiple of every vector width and register tile
constexpr Size kWinogradPoints = 36;
constexpr Size kWidestVector = 16;
constexpr Size kPatchGroup = 8;

constexpr int kMostPoints = 11;

// Square tiles of `side` pixels, `step` apart, and their values at Winograd's points.
struct TileTransform {
    Images images;
    float* values;        // (points * points, tiles, C)
    const float* matrix;  // (side, points) towards the points, and (points, side) back
    Size points, side, step, padding, across;
    bool to_points;  // if not, tiles that overlap are added to `images`
};

struct Step;  // these two are in program.hpp
struct Share;

// The dispatch table: kernels.hpp fills one for each instruction set.
struct Kernels {
    const char* name;
    Size width, block_vectors;
    void (*winograd)(const Convolution&, const Block&);
    void (*direct)(const Convolution&, const Block&);
    void (*max_into)(float* to, const float* from, Size count);
    void (*add_rows)(float* to, const float* from, Size rows, Size count);
    void (*project)(const float* const* pixels, const IndexList& channels, Size image,
                    const float* planes, Size stride, float* sums);
    void (*hadamard)(const float* from, float* to, Size size, float scale);
    void (*transform_tiles)(const TileTransform&, Size image, float* work);
    void (*run_step)(const Step&, const Share&);
};

extern const Kernels kPortable, kAvx2, kAvx512;

// Those that this CPU can run, best first, ending with a null pointer.
const Kernels* const* supported_kernels();

struct CalibratedTables {
    const float *planes, *offsets, *scores;  // (C, cells, tables), (tables), (tables, buckets, M)
    const bool* is_core;
    Size tables, buckets, filters, grid, all_channels;
};

struct SignTables {
    const float* planes;  // (taps, C, stride), with tables * bits columns in use
    Size taps, all_channels, stride, tables, bits;
};

// Each returns false if memory ran out.
bool convolve(const Kernels&, const Convolution&, int threads);
bool max_pool(const Kernels&, const Images& input, const Images& output, const Window&, int threads);
bool select_calibrated(const Kernels&, const Images&, const IndexList& channels,
                       const CalibratedTables&, std::int64_t* chosen, Size budget, int threads);
// `pixels` is (patches, taps), -1 in the padding. It is used `repeats` times, an image further each.
bool count_votes(const Kernels&, const Images&, const IndexList& channels, const SignTables&,
                 const std::int64_t* pixels, Size patches, Size repeats, std::int64_t* counts,
                 int threads);
bool hadamard(const Kernels&, const float* from, float* to, Size rows, Size size, int threads);

}  // namespace alsh
