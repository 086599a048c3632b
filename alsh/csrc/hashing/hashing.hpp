// Hashing and selection: the twins of the selectors in alsh.nn, and the Hadamard transform.
#pragma once

#include "common/types.hpp"

namespace alsh {

constexpr Size kPatchGroup = 8;

struct CalibratedTables {
    const float *planes, *offsets, *scores;  // (C, cells, tables), (tables), (tables, buckets, M)
    const bool* is_core;
    Size tables, buckets, filters, grid, all_channels;
};

struct SignTables {
    const float* planes;  // (taps, C, stride), with tables * bits columns in use
    Size taps, all_channels, stride, tables, bits;
    bool neighbour_bits;  // a code is consecutive signs of one repeat and table, in (bit, patch) order
};

// Each returns false if memory ran out.
bool select_calibrated(const Form&, const Images&, const IndexList& channels,
                       const CalibratedTables&, std::int64_t* chosen, Size budget, int threads);
// `pixels` is (patches, taps), -1 in the padding. It is used `repeats` times, an image further each.
bool count_votes(const Form&, const Images&, const IndexList& channels, const SignTables&,
                 const std::int64_t* pixels, Size patches, Size repeats, std::int64_t* counts,
                 int threads);
bool hadamard(const Form&, const float* from, float* to, Size rows, Size size, int threads);

}  // namespace alsh
