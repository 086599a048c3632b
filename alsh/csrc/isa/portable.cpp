// Four lanes with no special flags: SSE2 on x86-64, NEON on 64-bit ARM.
#include "isa/forms.hpp"

#ifdef __aarch64__
#include <arm_neon.h>
#endif

namespace alsh {
namespace {
#ifdef __aarch64__
constexpr int W = 4, kBlockVectors = 4, kAccumulators = 24, kPanelVectors = 4, kSparseVectors = 16;
#else
constexpr int W = 4, kBlockVectors = 3, kAccumulators = 12, kPanelVectors = 2, kSparseVectors = 8;
#endif
#include "isa/kernels.hpp"
}  // namespace
constexpr Form kPortable = form_named("portable");
}  // namespace alsh
