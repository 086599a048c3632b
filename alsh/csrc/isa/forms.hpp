// A form is every kernel, compiled for one instruction set. kernels.hpp fills in each one.
#pragma once

#include <cmath>

#include "common/scratch.hpp"
#include "dynamic/convolve.hpp"
#include "hashing/hashing.hpp"
#include "hashing/sign_search.hpp"
#include "hashing/small_maps.hpp"
#include "static/steps.hpp"
#include "training/layer.hpp"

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
    void (*spin)(const Spinner&, const float* from, float* to);
    bool (*query_sketch)(const Sketch&, const float* from, float* to);
    ScanKernels signs;
    TrainingKernels training;
    void (*run_step)(const Step&, const Share&);
};

extern const Form kPortable, kAvx2, kAvx512;

// Those that this CPU can run, best first, ending with a null pointer.
const Form* const* supported_forms();

// The kind of kernel whose results differ from the portable form's, or null if none does.
const char* first_wrong_kernel(const Form&);

}  // namespace alsh
