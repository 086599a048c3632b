// The arguments that a layer's search and an index's search have in common.
#pragma once

#include "binding/arguments.hpp"
#include "hashing/sign_search.hpp"

namespace alsh {

inline Metric metric_of(const Arguments& given) {
    static constexpr struct {
        const char* name;
        Metric metric;
    } kMetrics[] = {{"inner_product", Metric::inner_product}, {"cosine", Metric::cosine}, {"l2", Metric::l2}};
    return given.one_of("metric", kMetrics).metric;
}

// The codes' features must be known. The map's width gives their bits.
inline void read_query_map(const Arguments& given, SignCodes& codes) {
    const auto map = given.array<const std::int32_t>("query_map", {2 * divide_up(codes.features, 4), kAny});
    codes.query_map = reinterpret_cast<const std::uint32_t*>(map.data), codes.bits = map.shape[1] - 2 * kLeading;
    require(codes.bits > 0 && codes.bits % 16 == 0, "query_map", "needs 32, 48, 64, ... columns");
}

inline const std::uint8_t* read_blocks(const Arguments& given, const char* name, Size count, const SignCodes& codes) {
    const std::uint8_t* blocks = given.array<const std::uint8_t>(name, {count, codes.block_bytes()}).data;
    require(reinterpret_cast<std::uintptr_t>(blocks) % alignof(BlockTail) == 0, name, "is not aligned");
    return blocks;
}

}  // namespace alsh
