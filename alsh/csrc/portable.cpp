// Four lanes with no special flags: SSE2 on x86-64, NEON on 64-bit ARM.
#include "program.hpp"

namespace alsh {
namespace {
#ifdef __aarch64__
constexpr int W = 4, kBlockVectors = 4, kAccumulators = 24, kPanelVectors = 4, kSparseVectors = 16;
#else
constexpr int W = 4, kBlockVectors = 3, kAccumulators = 12, kPanelVectors = 2, kSparseVectors = 8;
#endif
#include "kernels.hpp"
}  // namespace
const Kernels kPortable = ALSH_KERNELS("portable");
}  // namespace alsh
