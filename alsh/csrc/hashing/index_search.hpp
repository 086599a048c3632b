// The search of LSHIndex: choose buckets, scan their sign codes, and score the best rows exactly.
// alsh/hashing/sign_fit.py describes the estimates, and bucket_codes.py the buckets.
#pragma once

#include "hashing/sign_search.hpp"

namespace alsh {

// One state of an index. Nothing that it can see changes while it is searched.
struct IndexParts {
    SignCodes codes;  // only its blocks, query map and dimensions are used
    Metric metric;
    const float* anchor;

    // The last bucket is the common one, which every query scans. The router has the others' codes.
    Size buckets;
    const std::uint8_t* router;
    const float *centroids, *lengths;           // a bucket's codes are relative to their product
    const float *exact_signs, *exact_leading;  // the mapped query for which its estimates are exact
    const std::int64_t *first_blocks, *sizes;
    bool has_empty_buckets;
    const std::int32_t* members;  // each slot's row, the newest of its copies

    Size rows;
    const float *vectors, *inverse_norms;
    const std::int64_t *ids, *removed_at;  // a row is gone if that is at most `version`
    std::int64_t version;
    const std::int32_t* earlier;  // the row's previous exact copy, or -1

    Size copy_before(Size row) const { return earlier[row] < row ? earlier[row] : -1; }
};

struct IndexSearch {
    Size top, candidates, probes;
    Size least_slots;  // more buckets are probed until they have so many that are allowed
    float margin;      // if above zero, also score each row that is within so many standard errors of the top
    bool extends;      // whether to go on to more buckets while they still pay
    const bool* allowed;                   // of each row, optional
    const std::uint8_t* has_allowed_copy;  // with `allowed`: of each row, and then a zero for empty slots
};

struct IndexQueries {
    const float* queries;
    Size count;
    std::int64_t *ids, *compared;  // (count, top), best first and then -1; (count), optional
    float* scores;                 // (count, top)
};

// False if memory ran out. `finite` is cleared if a query is not, or if its scores could overflow.
bool search_index(const Form&, const IndexParts&, const IndexSearch&, const IndexQueries&, int threads, bool& finite);

}  // namespace alsh
