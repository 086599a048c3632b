// Integer sums with the dot products of AVX-512.
#include "integer/sums.hpp"

#if defined(__x86_64__)
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512bw,avx512vnni"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512bw,avx512vnni")
#endif

#define ALSH_VNNI(name) name

namespace alsh {
namespace {
constexpr int W = 16;
#include "integer/x86.hpp"

#include "integer/tiles.hpp"

#include "integer/depthwise.hpp"
}  // namespace
constexpr IntegerForm kAvx512Vnni{"avx512-vnni", true, integer_sums, depthwise_sums};
}  // namespace alsh

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
