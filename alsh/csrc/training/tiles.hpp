// The tiles that a differentiable Winograd convolution multiplies. PyTorch does the products.
#pragma once

#include "common/types.hpp"

namespace alsh {

constexpr int kMostPoints = 11;

// Square tiles of `side` pixels, `step` apart, and their values at Winograd's points.
struct TileTransform {
    Images images;
    float* values;        // (points * points, tiles, C)
    const float* matrix;  // (side, points) towards the points, and (points, side) back
    Size points, side, step, padding, across;
    bool to_points;  // if not, tiles that overlap are added to `images`
};

}  // namespace alsh
