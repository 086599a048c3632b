// Integer sums with AVX2.
#include "integer/sums.hpp"

#if defined(__x86_64__)
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#else
#pragma GCC target("avx2")
#endif

#define ALSH_SPARE "%%ymm15"

namespace alsh {
namespace {
constexpr int W = 8;
#include "integer/x86.hpp"

#include "integer/tiles.hpp"

#include "integer/depthwise.hpp"
}  // namespace
constexpr IntegerForm kAvx2Integers{"avx2", false, integer_sums, depthwise_sums};
}  // namespace alsh

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
