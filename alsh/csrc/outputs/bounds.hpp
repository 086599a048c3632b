// One input's outputs of a wide layer, each either exact or an upper bound, and scoring more of them.
// alsh/nn/deferring describes their use.
#pragma once

#include "common/types.hpp"

namespace alsh {

enum class WeightType { float32, bfloat16, float16 };

struct WideLayer {
    const void* weight;  // (rows, features)
    WeightType type;
    const float* bias;  // optional
    Size rows, features;
};

struct BoundedRow {
    const float* input;
    float* values;
    bool* exact;
};

// What the error of each output's estimate is proportional to, and some rows on which to measure it.
struct ErrorModel {
    const float* scales;
    const std::int64_t* sample;
    Size sampled;
};

// Sets each inexact value to its estimate plus `margin` standard errors. False if those are not finite.
bool bound_outputs(const Form&, const WideLayer&, const BoundedRow&, const float* estimates, const ErrorModel&, float margin);

// The `best`-th largest of the first `count` scores whose outputs are exact. With fewer, or with a
// `best` of 0, it is the lowest finite number, which only a masked score does not reach.
float bar_of_the_best(const float* scores, const bool* exact, Size count, Size best);

// How many of the first `count` outputs are inexact and have a score that is not below `bar`.
Size count_open(const float* scores, const bool* exact, Size count, float bar);

// Makes those outputs exact, or the `most` with the largest scores. `scores` may be the values.
// Returns how many it scored.
Size score_open(const Form&, const WideLayer&, const BoundedRow&, const float* scores, Size count, float bar, Size most);

// Every row's product with one input. False if memory ran out.
bool score_every_row(const Form&, const WideLayer&, const float* input, float* products, int threads);

}  // namespace alsh
