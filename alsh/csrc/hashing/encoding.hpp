// What building an index does for each vector, between its matrix products. See alsh/hashing/sign_fit.py.
#pragma once

#include "common/types.hpp"

namespace alsh {

// Each array has a row for each bucket. A mapped row has `bits` values and then the leading ones.
struct BucketFrames {
    const float *centres, *towards, *mapped_centres, *mapped_exact_at;
    Size features, bits;
    bool by_distance;
};

struct Centroids {
    const float *centroids, *apart;  // apart: half the squared distance of each pair
    Size count, features;
};

struct EncodingKernels {
    // The record has the signs, the leading values, the scale and the offset.
    void (*encode)(const BucketFrames&, Size bucket, const float* vector, const float* mapped, std::uint8_t* record);
    // `closeness` is minus half the squared distance from each centroid, plus any constant. It is overwritten.
    void (*two_buckets)(const Centroids&, const float* vector, float* closeness, std::int32_t* homes);
};

}  // namespace alsh
