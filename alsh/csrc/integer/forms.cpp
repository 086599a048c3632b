// Which integer forms this CPU runs, and the portable one, which is only meant to be right.
#include <vector>

#include "integer/sums.hpp"

#ifdef __x86_64__
#include <cpuid.h>
#elif defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#endif

namespace alsh {
namespace {

template <class Input, class Weight>
void plain_sums(const IntegerProduct& p) {
    constexpr Size kValues = sizeof(Word) / sizeof(Weight);
    for (Size panel = 0; panel < p.panels; ++panel) {
        for (Size row = 0; row < p.rows; ++row) {
            std::uint32_t sums[kIntegerPanel] = {};
            const Word* words = p.weights + panel * p.run_count * p.run_words * kIntegerPanel;
            for (Size run = 0; run < p.run_count; ++run) {
                for (Size k = 0; k < p.run_words; ++k, words += kIntegerPanel) {
                    Input x[kValues];
                    Weight weights[kIntegerPanel][kValues];
                    std::memcpy(x, p.inputs[row] + (p.shift + p.runs[run] + 4 * k), sizeof x);
                    std::memcpy(weights, words, sizeof weights);
                    for (Size f = 0; f < kIntegerPanel; ++f)
                        for (Size i = 0; i < kValues; ++i) sums[f] += x[i] * weights[f][i];
                }
            }
            std::memcpy(p.sums + panel * p.panel_stride + row * kIntegerPanel, sums, sizeof sums);
        }
    }
}

void portable_sums(const IntegerProduct& p) {
    p.span ? plain_sums<std::uint8_t, std::int8_t>(p) : plain_sums<std::int16_t, std::int16_t>(p);
}

void portable_depthwise_sums(const DepthwiseProduct& p) {
    const Size words = divide_up(p.side, 4), pixels = p.height * p.width;
    for (Size i = 0; i < p.panels * pixels * kIntegerPanel; ++i) {
        const Size panel = i / kIntegerPanel / pixels, pixel = i / kIntegerPanel % pixels, within = i % kIntegerPanel;
        const std::uint8_t* corner = p.input + (pixel / p.width * p.row_stride + pixel % p.width * p.pixel_stride) * p.stride;
        p.sums[i] = 0;
        for (Size x = 0; x < p.side; ++x) {
            for (Size y = 0; y < p.side; ++y) {
                const Word* word = p.weights + ((panel * p.side + x) * words + y / 4) * kIntegerPanel + within;
                const std::uint8_t value = corner[y * p.row_stride + x * p.pixel_stride + panel * kIntegerPanel + within];
                p.sums[i] += value * reinterpret_cast<const std::int8_t*>(word)[y % 4];
            }
        }
    }
}

constexpr IntegerForm kPortableIntegers{"portable", false, portable_sums, portable_depthwise_sums};

std::vector<const IntegerForm*> find_forms() {
    std::vector<const IntegerForm*> found;
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2")) return found;
    const bool is_wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw");
    if (is_wide && __builtin_cpu_supports("avx512vnni")) found.push_back(&kAvx512Vnni);
#if ALSH_KNOWS_AVX_VNNI
    unsigned features, unused;  // Clang's own test has no name for this one
    if (__get_cpuid_count(7, 1, &features, &unused, &unused, &unused) && features >> 4 & 1) found.push_back(&kAvxVnni);
#endif
    if (is_wide) found.push_back(&kAvx512Integers);
    found.push_back(&kAvx2Integers);
#elif defined(__aarch64__) && defined(__linux__)
    if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) found.push_back(&kArmDot);
#elif defined(__aarch64__) && defined(__APPLE__)
    found.push_back(&kArmDot);  // every Mac with this processor has it
#endif
    return found;
}

}  // namespace

const IntegerForm* const* supported_integer_forms() {
    static const std::vector<const IntegerForm*> supported = [] {
        auto found = find_forms();
        found.insert(found.end(), {&kPortableIntegers, nullptr});
        return found;
    }();
    return supported.data();
}

}  // namespace alsh
