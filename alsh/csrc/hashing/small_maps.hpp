// Maps with so little arithmetic that they pay only as one call: spinners and Representer Sketches.
#pragma once

#include "common/types.hpp"

namespace alsh {

// One link of a spinner's chain. Each part is optional, and they apply in this order.
struct SpinStage {
    const std::int64_t* order;  // (copies, size)
    const float* diagonal;      // (copies, size)
    bool hadamard;
    const float* spectrum;  // (copies, 2, size): a Toeplitz matrix, as alsh/hashing/fused.py gives it
};

struct Spinner {
    const SpinStage* stages;
    const float *twiddles, *twist;  // (2, size + 64) and (2, size), if a stage has a spectrum
    Size stage_count, size, copies, inputs, outputs;
};

// The sketch's rows are padded to a multiple of 16 in `planes`, `offsets`, `multipliers` and `salts`.
struct Sketch {
    const float *projection, *planes, *offsets, *counters;  // (dimension, features + 1), (bits, dimension, rows), (bits, rows)
    const double *multipliers, *salts;                      // (bits, rows), (rows)
    float plane_scale, width;
    Size features, dimension, bits, rows, padded_rows, columns, outputs;
};

}  // namespace alsh
