// Search by sign codes: estimate every row's product with a query, then compute the best exactly.
// alsh/hashing/signs.py makes the codes, and describes them.
#pragma once

#include "common/types.hpp"
#include "hashing/encoding.hpp"

namespace alsh {

constexpr Size kBlockRows = 64, kLeading = 8;

// A block is a line of 64 bytes for each 8 bits of code, and then this. Row 16 * r + l of the block
// has byte 4 * l + r of each line, so that widening the sums puts the rows in order.
struct BlockTail {
    std::uint32_t leading[kLeading / 2][kBlockRows];  // pairs of bfloat16
    float scales[kBlockRows], offsets[kBlockRows];     // an empty slot's offset is minus infinity
};

struct SignCodes {
    const std::uint8_t* blocks;
    const std::uint32_t* query_map;  // (pairs of features, columns()), pairs of bfloat16
    const float *anchor, *centroids, *centroid_bias;
    const Size *first_blocks, *sizes;  // of each bucket; one more first block marks the end
    const std::int32_t* members;       // each slot's row; without it, slots are rows
    Size features, bits, buckets, rows;

    Size columns() const { return bits + 2 * kLeading; }  // signs, leading, and padding
    Size block_bytes() const { return bits / 8 * kBlockRows + sizeof(BlockTail); }
};

// A query, ready for the scan. Its product with a row's signs is step * (sum of entries) + base.
struct ScanQuery {
    std::uint8_t* tables;  // 16 entries of 6 bits for each 4 bits of code
    float leading[kLeading], step, base;
    float shift;       // added to every estimate
    float* estimates;  // of the blocks that are scanned, in turn
    float* mapped = nullptr;  // optional: gets the query's columns()
};

// A block that is scanned out of turn, with what it adds to the query's terms of the same names.
struct ListedBlock {
    Size block;
    float shift, base;
};

constexpr Size kQueriesToAPass = 4;

struct Scored {
    float score;
    std::int32_t place;
    bool operator<(const Scored& other) const { return score > other.score || (score == other.score && place < other.place); }
};

enum class Metric { inner_product, cosine, l2 };

struct SignSearch {
    const float* queries;
    Size count, candidates, probes, top;
    Metric metric;
    const float *rows, *bias;  // without rows, candidates keep their estimates
    // Each output is optional.
    std::int64_t *found, *compared;  // (count, top), best first and then -1; (count)
    float* scores;                   // (count, top)
    float* outputs;                  // (count, rows): estimates, capped below the top, and exact candidates
};

// False if memory ran out. `finite` is cleared if a query or its projection is not.
bool search_signs(const Form&, const SignCodes&, const SignSearch&, int threads, bool& finite);

// The loops that are compiled for each instruction set.
struct ScanKernels {
    bool (*prepare)(const SignCodes&, const float* centred, ScanQuery&);
    void (*scan)(const SignCodes&, Size first, Size last, const ScanQuery*, Size queries, Size place);
    Size (*gather_best)(const float* values, Size count, Size wanted, Scored* found);
    void (*score)(const float* query, const float* rows, Size features, bool by_distance, Scored*, Size count);
    void (*cap)(const float* from, float* to, Size count, float most);
    void (*scan_listed)(const SignCodes&, const ListedBlock*, Size count, const ScanQuery&);
    Size (*gather_from)(const float* values, Size count, float bar, Scored* found);
    void (*select)(Scored*, Size count, Size wanted);
    EncodingKernels encoding;
};

}  // namespace alsh
