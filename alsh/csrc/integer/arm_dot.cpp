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

ALSH_INLINE Ints picked(const std::uint8_t* from, Ints pattern) {
    Word word;
    std::memcpy(&word, from, sizeof word);
    return vreinterpretq_s32_u8(vqtbl1q_u8(vreinterpretq_u8_s32(vdupq_n_s32(word)), vreinterpretq_u8_s32(pattern)));
}

#include "integer/tiles.hpp"

#include "integer/depthwise.hpp"
}  // namespace
constexpr IntegerForm kArmDot{"arm-dot", true, integer_sums, depthwise_sums};
}  // namespace alsh
#endif
