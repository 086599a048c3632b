// Integer sums with the 256-bit dot products of CPUs that lack AVX-512.
#include "integer/sums.hpp"

#if defined(__x86_64__) && ALSH_KNOWS_AVX_VNNI
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,avxvnni"))), apply_to = function)
#else
#pragma GCC target("avx2,avxvnni")
#endif

#define ALSH_VNNI(name) "%{vex%} " name

namespace alsh {
namespace {
constexpr int W = 8;
#include "integer/x86.hpp"

#include "integer/tiles.hpp"

#include "integer/depthwise.hpp"
}  // namespace
constexpr IntegerForm kAvxVnni{"avx-vnni", true, integer_sums, depthwise_sums};
}  // namespace alsh

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
