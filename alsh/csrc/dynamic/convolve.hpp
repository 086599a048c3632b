// Convolutions whose filters and channels are chosen for each input. Vectors run over pixels or tiles.
#pragma once

#include "common/types.hpp"

namespace alsh {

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

struct Step;  // in static/steps.hpp

// Both return false if memory ran out.
bool convolve(const Form&, const Convolution&, int threads);
// The static sparse kernel on active sets. `step.weights` is (kh, kw, all_channels, all_filters).
bool convolve_sparse(const Form&, const Step&, const IndexList& channels, const IndexList& filters,
                     Size all_channels, Size all_filters, int threads);

}  // namespace alsh
