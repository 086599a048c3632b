// Integer sums with AVX-512, on a CPU that lacks VNNI.
#include "integer/sums.hpp"

#if defined(__x86_64__)
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512bw"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512bw")
#endif

#define ALSH_SPARE "%%zmm15"

namespace alsh {
namespace {
constexpr int W = 16;
#include "integer/x86.hpp"

#include "integer/tiles.hpp"

#include "integer/depthwise.hpp"
}  // namespace
constexpr IntegerForm kAvx512Integers{"avx512", false, integer_sums, depthwise_sums};
}  // namespace alsh

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
