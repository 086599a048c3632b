#include <cmath>
#include <limits>
#include <numeric>
#include <vector>

#include "common/parallel.hpp"
#include "isa/forms.hpp"

namespace alsh {
namespace {

// The channel means over one cell of adaptive average pooling.
void pool_cell(const Form& form, const Images& x, Size image, Size cell, Size grid, float* means) {
    const Size i = cell / grid, j = cell % grid;
    const Size top = i * x.height / grid, bottom = divide_up((i + 1) * x.height, grid);
    const Size left = j * x.width / grid, right = divide_up((j + 1) * x.width, grid);
    std::vector<float> sums(x.channels);  // of its own, so that threads share no cache line
    for (Size y = top; y < bottom; ++y)
        form.add_rows(sums.data(), x.pixel(image, y, left), right - left, x.channels);
    for (Size c = 0; c < x.channels; ++c) means[c] = sums[c] / ((bottom - top) * (right - left));
}

// The best `budget` in rising order. Ties go to the lower index.
void top_filters(const std::vector<float>& scores, Size budget, std::int64_t* chosen) {
    std::vector<float> ranked(scores);
    std::nth_element(ranked.begin(), ranked.begin() + budget - 1, ranked.end(), std::greater<>());
    const float threshold = ranked[budget - 1];
    Size ties = budget - std::count_if(scores.begin(), scores.end(), [=](float s) { return s > threshold; });
    for (std::size_t f = 0; f < scores.size(); ++f)
        if (scores[f] > threshold || (scores[f] == threshold && ties-- > 0)) *chosen++ = f;
}

// `signs` is (repeats, tables, bits, patches).
void count_codes(const SignTables& t, const std::uint8_t* signs, Size patches, Size repeats, std::int64_t* counts) {
    const Size bit_step = t.neighbour_bits ? 1 : patches, code_step = t.neighbour_bits ? t.bits : 1;
    std::fill_n(counts, t.tables << t.bits, 0);
    for (Size part = 0; part < repeats * t.tables; ++part, signs += t.bits * patches) {
        std::int64_t* buckets = counts + (part % t.tables << t.bits);
        for (Size p = 0; p < patches; ++p) {
            Size code = 0;
            for (Size bit = 0; bit < t.bits; ++bit) code |= Size(signs[p * code_step + bit * bit_step]) << bit;
            ++buckets[code];
        }
    }
}

}  // namespace

bool select_calibrated(const Form& form, const Images& x, const IndexList& channels,
                       const CalibratedTables& t, std::int64_t* chosen, Size budget, int threads) {
    const Size cells = t.grid * t.grid;
    std::vector<float> means(x.count * cells * x.channels);
    const bool pooled = in_parallel(x.count * cells, threads, [&](Size begin, Size end) {
        for (Size i = begin; i < end; ++i)
            pool_cell(form, x, i / cells, i % cells, t.grid, &means[i * x.channels]);
    });
    return pooled && in_parallel(x.count, threads, [&](Size begin, Size end) {
        std::vector<float> scores(t.filters), projected(t.tables);
        for (Size image = begin; image < end; ++image) {
            std::fill(projected.begin(), projected.end(), 0.f);
            for (Size c = 0; c < x.channels; ++c) {
                const float* planes = t.planes + channels.at(image, c) * cells * t.tables;
                for (Size cell = 0; cell < cells; ++cell, planes += t.tables) {
                    const float mean = means[(image * cells + cell) * x.channels + c];
                    for (Size i = 0; i < t.tables; ++i) projected[i] += mean * planes[i];
                }
            }
            std::fill(scores.begin(), scores.end(), 0.f);
            for (Size i = 0; i < t.tables; ++i) {
                const float place = (std::isnan(projected[i]) ? 0 : projected[i]) + t.offsets[i];
                const Size bucket = place > 0 ? Size(std::min<float>(place, t.buckets - 1)) : 0;
                form.add_rows(scores.data(), t.scores + (i * t.buckets + bucket) * t.filters, 1, t.filters);
            }
            for (Size f = 0; f < t.filters; ++f)  // a NaN would break the ordering
                if (t.is_core[f] || std::isnan(scores[f])) scores[f] = std::numeric_limits<float>::infinity();
            top_filters(scores, budget, chosen + image * budget);
        }
    });
}

bool count_votes(const Form& form, const Images& x, const IndexList& channels,
                 const SignTables& t, const std::int64_t* pixels, Size patches, Size repeats,
                 std::int64_t* counts, int threads) {
    const Size groups = divide_up(patches, kPatchGroup), columns = t.tables * t.bits;
    std::vector<std::uint8_t> signs(repeats * columns * patches);
    const bool projected = in_parallel(repeats * groups, threads, [&](Size begin, Size end) {
        const std::vector<float> padding(x.channels);
        std::vector<float> sums(kPatchGroup * t.stride);
        for (Size item = begin; item < end; ++item) {
            const Size first = item % groups * kPatchGroup, count = std::min(kPatchGroup, patches - first);
            const float* origin = x.pixel(item / groups, 0, 0);
            std::fill(sums.begin(), sums.end(), 0.f);
            for (Size tap = 0; tap < t.taps; ++tap) {
                const float* group[kPatchGroup];
                for (Size p = 0; p < kPatchGroup; ++p) {
                    const Size pixel = p < count ? pixels[(first + p) * t.taps + tap] : -1;
                    group[p] = pixel < 0 ? padding.data() : origin + pixel * x.channels;
                }
                form.project(group, channels, 0, t.planes + tap * t.all_channels * t.stride,
                                t.stride, sums.data());
            }
            std::uint8_t* to = &signs[item / groups * columns * patches + first];
            for (Size column = 0; column < columns; ++column, to += patches)
                for (Size p = 0; p < count; ++p) to[p] = sums[p * t.stride + column] >= 0;
        }
    });
    if (projected) count_codes(t, signs.data(), patches, repeats, counts);
    return projected;
}

bool hadamard(const Form& form, const float* from, float* to, Size rows, Size size, int threads) {
    const float scale = 1 / std::sqrt(double(size));
    return in_parallel(rows, rows * size < (1 << 15) ? 1 : threads, [&](Size begin, Size end) {
        for (Size row = begin; row < end; ++row)
            form.hadamard(from + row * size, to + row * size, size, scale);
    });
}

}  // namespace alsh
