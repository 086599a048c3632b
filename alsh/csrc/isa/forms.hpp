// A form is every kernel, compiled for one instruction set. kernels.hpp fills in each one.
#pragma once

#include "common/scratch.hpp"
#include "dynamic/convolve.hpp"
#include "hashing/hashing.hpp"
#include "static/steps.hpp"
#include "training/tiles.hpp"

namespace alsh {

struct Form {
    const char* name;
    Size width, block_vectors;
    void (*winograd)(const Convolution&, const Block&);
    void (*direct)(const Convolution&, const Block&);
    void (*add_rows)(float* to, const float* from, Size rows, Size count);
    void (*project)(const float* const* pixels, const IndexList& channels, Size image,
                    const float* planes, Size stride, float* sums);
    void (*hadamard)(const float* from, float* to, Size size, float scale);
    void (*transform_tiles)(const TileTransform&, Size image);
    void (*run_step)(const Step&, const Share&);
};

extern const Form kPortable, kAvx2, kAvx512;

// Those that this CPU can run, best first, ending with a null pointer.
const Form* const* supported_forms();

}  // namespace alsh
