// Integer sums with ARM's dot product, which takes signed bytes on both sides.
#include "integer/sums.hpp"

#ifdef __aarch64__
#include <arm_neon.h>

#define ALSH_INLINE inline __attribute__((always_inline))

namespace alsh {
namespace {
constexpr int W = 4, kRows = 6, kVectors = 4, kInputOffset = 128;
using Ints = int32x4_t;

ALSH_INLINE Ints add_pairs(Ints sums, Ints x, Ints weights) {
    const int16x8_t a = vreinterpretq_s16_s32(x), b = vreinterpretq_s16_s32(weights);
    return sums + vpaddq_s32(vmull_s16(vget_low_s16(a), vget_low_s16(b)), vmull_high_s16(a, b));
}

// In assembly, so that the file needs no flag that differs between compilers.
ALSH_INLINE Ints add_quads(Ints sums, Ints x, Ints weights) {
    asm(".arch armv8.2-a+dotprod\n sdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(x ^ Word(0x80808080)), "w"(weights));
    return sums;
}

#include "integer/tiles.hpp"
}  // namespace
constexpr IntegerForm kArmDot{"arm-dot", true, integer_sums};
}  // namespace alsh
#endif
