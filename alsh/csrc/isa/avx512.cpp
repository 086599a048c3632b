// Only this file's kernels use AVX-512, and they run only on a CPU that has it.
#include "isa/forms.hpp"

#ifdef __x86_64__
#include <immintrin.h>

#define ALSH_AVX512
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512bw,avx512dq,avx512vl,avx2,fma")
#endif

namespace alsh {
namespace {
constexpr int W = 16, kBlockVectors = 4, kAccumulators = 24, kPanelVectors = 4, kSparseVectors = 8;
#include "isa/kernels.hpp"
}  // namespace
constexpr Form kAvx512 = form_named("avx512");
}  // namespace alsh

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
