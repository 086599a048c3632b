// Only this file's kernels use AVX2, and they run only on a CPU that has it.
#include "isa/forms.hpp"

#ifdef __x86_64__
#include <immintrin.h>

#define ALSH_AVX2
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

namespace alsh {
namespace {
constexpr int W = 8, kBlockVectors = 3, kAccumulators = 12, kPanelVectors = 2, kSparseVectors = 12;
#include "isa/kernels.hpp"
}  // namespace
constexpr Form kAvx2 = form_named("avx2");
}  // namespace alsh

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
