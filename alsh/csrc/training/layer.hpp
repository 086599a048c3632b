// A layer of training, forward and backward: a convolution of some filters and channels, its bias, a
// max-pool and a ReLU. Channels go in panels of 64, so that every product is of blocks that fit the cache.
#pragma once

#include "common/types.hpp"

namespace alsh {

constexpr int kMostPoints = 11;
constexpr Size kPanel = 64;
constexpr int kRectified = 255;  // in `choices`: the ReLU gave zero, so no pixel gets the gradient

// Square tiles of `side` pixels, `step` apart, and the matrix that takes their rows to Winograd's points.
struct Tiling {
    float to_points[kMostPoints][kMostPoints], to_pixels[kMostPoints][kMostPoints];  // each [from][to]
    Size side, step, padding;
};

struct TrainedLayer {
    Images input, output;            // in the backward pass, `output` is its gradient
    const float *weight, *bias;      // (all filters, side, side, all channels), and (all filters) or null
    Size all_channels;
    IndexList filters, channels;     // those of `output`, and those of the products' depth
    Tiling of_input, of_filter, of_output;
    Size points, across;             // along one side: of a tile, and the tiles of a map
    // With `unfolds`, each patch is one pixel of a 1x1 convolution. That suits a first layer's few channels.
    bool unfolds;
    Window patch;
    Size size;                       // of the map before it is pooled
    Size pool, pool_stride;
    bool rectifies;
    std::uint8_t* choices;           // which pixel of its window each output is; null if there is no choice
    Size choices_per_pixel;
    float *input_gradient, *weight_gradient, *bias_gradient;  // each may be null; the last two are added to
    Size images_at_once;
};

// Some images at Winograd's points: (panels, points * points, tiles, kPanel).
struct Points {
    float* data;
    Size first_image, tiles, per_point, per_panel;
    float* at(Size panel, Size tile) const { return data + panel * per_panel + tile * kPanel; }
};

struct TrainingKernels {
    void (*pack_input)(const TrainedLayer&, const Points&, Size image);
    // Also gives the image's gradient of the bias.
    void (*pack_gradient)(const TrainedLayer&, const Points&, Size image, float* of_bias);
    void (*outputs)(const TrainedLayer&, const Points& inputs, Size panel, Size first, Size last);
    void (*input_gradient)(const TrainedLayer&, const Points& gradients, Size panel, Size first, Size last);
    void (*weight_gradient)(const TrainedLayer&, const Points& inputs, const Points& gradients, Size filter_panel,
                            Size channel_panel);
};

// Both give false if memory ran out. No sum depends on the number of threads.
bool train_forward(const TrainedLayer&, const TrainingKernels&, int threads);
bool train_backward(const TrainedLayer&, const TrainingKernels&, int threads);

// Memory that stays with its thread from step to step, since fresh pages cost as much as the products.
enum class Held { inputs, gradients, biases, map, products, filters, transformed, count };
float* held(Held, Size count);

// A spare row between points keeps them out of each other's cache sets.
inline Size floats_per_point(Size tiles) { return (tiles + 1) * kPanel; }

}  // namespace alsh
