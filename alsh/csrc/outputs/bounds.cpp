#include "outputs/bounds.hpp"

#include <algorithm>
#include <cfloat>
#include <cmath>
#include <functional>

#include "common/parallel.hpp"
#include "isa/forms.hpp"

namespace alsh {
namespace {

constexpr Size kRun = 64;  // outputs that are skipped together; gather_best also needs whole runs
constexpr Size kRowsWidened = 8;

float from_bits(std::uint32_t bits) {
    float value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
}

// The product moves the exponent, and is right for subnormal numbers too.
float from_float16(std::uint32_t bits) {
    const std::uint32_t not_finite = (bits & 0x7C00) == 0x7C00 ? 0x7F800000 : 0;
    return from_bits((bits & 0x7FFF) << 13 | (bits & 0x8000) << 16 | not_finite) * 0x1p112f;
}

const std::uint16_t* short_row(const WideLayer& layer, Size row) { return static_cast<const std::uint16_t*>(layer.weight) + row * layer.features; }

void prefetch(const WideLayer& layer, Size row) {
    for (Size f = 0; f < layer.features; f += 32) __builtin_prefetch(short_row(layer, row) + f);
}

void widen(const WideLayer& layer, Size row, float* __restrict to) {
    const std::uint16_t* from = short_row(layer, row);
    if (layer.type == WeightType::bfloat16)
        for (Size f = 0; f < layer.features; ++f) to[f] = from_bits(std::uint32_t(from[f]) << 16);
    else
        for (Size f = 0; f < layer.features; ++f) to[f] = from_float16(from[f]);
}

void score(const Form& form, const WideLayer& layer, const float* input, Scored* items, Size count) {
    if (layer.type == WeightType::float32) {
        form.signs.score(input, static_cast<const float*>(layer.weight), layer.features, false, items, count);
    } else {
        float* wide = scratch<float>(Slot::third, kRowsWidened * layer.features);
        for (Size first = 0; first < count; first += kRowsWidened) {
            const Size some = std::min(kRowsWidened, count - first);
            for (Size i = first + some; i < std::min(first + some + kRowsWidened, count); ++i) prefetch(layer, items[i].place);
            Scored local[kRowsWidened];
            for (Size i = 0; i < some; ++i) widen(layer, items[first + i].place, wide + i * layer.features), local[i].place = i;
            form.signs.score(input, wide, layer.features, false, local, some);
            for (Size i = 0; i < some; ++i) items[first + i].score = local[i].score;
        }
    }
    for (Size i = 0; layer.bias && i < count; ++i) items[i].score += layer.bias[items[i].place];
}

// Compilers make vectors of loops over bytes, but not over bools.
const std::uint8_t* as_bytes(const bool* flags) { return reinterpret_cast<const std::uint8_t*>(flags); }

template <class Visit>
void for_each_exact(const bool* exact, Size count, const Visit& visit) {
    for (Size first = 0; first < count; first += 8) {
        std::uint64_t any = 1;
        if (first + 8 <= count) std::memcpy(&any, exact + first, 8);
        for (Size i = first; any && i < std::min(first + 8, count); ++i)
            if (exact[i]) visit(i);
    }
}

Size gather_open(const float* scores, const bool* exact, Size count, float bar, Scored* items) {
    Size found = 0;
    for (Size first = 0; first < count; first += kRun) {
        const Size last = std::min(first + kRun, count);
        if (!count_open(scores + first, exact + first, last - first, bar)) continue;
        for (Size i = first; i < last; ++i)
            if (!exact[i] && !(scores[i] < bar)) items[found++].place = i;
    }
    return found;
}

Size gather_largest(const Form& form, const float* scores, const bool* exact, Size count, Size most, Scored* items) {
    const Size padded = divide_up(count, kRun) * kRun;
    float* open = scratch<float>(Slot::first, padded);
    for (Size i = 0; i < count; ++i) open[i] = scores[i] < FLT_MAX ? scores[i] : FLT_MAX;  // NaN too
    std::fill(open + count, open + padded, -INFINITY);
    for_each_exact(exact, count, [&](Size i) { open[i] = -INFINITY; });
    const Size found = form.signs.gather_best(open, padded, most, items);
    if (found > most) std::nth_element(items, items + most, items + found);
    return std::min(found, most);
}

}  // namespace

bool bound_outputs(const Form& form, const WideLayer& layer, const BoundedRow& row, const float* estimates, const ErrorModel& errors,
                   float margin) {
    Scored* items = scratch<Scored>(Slot::second, errors.sampled + layer.rows);
    for (Size i = 0; i < errors.sampled; ++i) items[i].place = errors.sample[i];
    score(form, layer, row.input, items, errors.sampled);
    double squares = 0;
    for (Size i = 0; i < errors.sampled; ++i)
        squares += std::pow(double(items[i].score - estimates[items[i].place]) / errors.scales[items[i].place], 2);
    const float reach = margin * std::sqrt(squares / errors.sampled);
    if (!std::isfinite(reach)) return false;
    Size kept = 0;
    for_each_exact(row.exact, layer.rows, [&](Size i) { items[kept++] = {row.values[i], std::int32_t(i)}; });
    for (Size i = 0; i < layer.rows; ++i) row.values[i] = estimates[i] + reach * errors.scales[i];
    for (Size i = 0; i < kept; ++i) row.values[items[i].place] = items[i].score;
    return true;
}

float bar_of_the_best(const float* scores, const bool* exact, Size count, Size best) {
    if (best == 0) return -FLT_MAX;
    float* known = scratch<float>(Slot::first, count);
    Size found = 0;
    for_each_exact(exact, count, [&](Size i) {
        if (scores[i] > -FLT_MAX) known[found++] = scores[i];
    });
    if (found < best) return -FLT_MAX;
    std::nth_element(known, known + best - 1, known + found, std::greater<>());
    return known[best - 1];
}

Size count_open(const float* scores, const bool* exact, Size count, float bar) {
    const std::uint8_t* is_exact = as_bytes(exact);
    std::int32_t open = 0;
    for (Size i = 0; i < count; ++i) open += !(scores[i] < bar) & !is_exact[i];
    return open;
}

Size score_open(const Form& form, const WideLayer& layer, const BoundedRow& row, const float* scores, Size count, float bar, Size most) {
    const Size open = count_open(scores, row.exact, count, bar);
    if (open == 0) return 0;
    Scored* items = scratch<Scored>(Slot::second, divide_up(count, kRun) * kRun);
    const Size found = open > most ? gather_largest(form, scores, row.exact, count, most, items) : gather_open(scores, row.exact, count, bar, items);
    score(form, layer, row.input, items, found);
    for (const Scored* item = items; item < items + found; ++item) row.values[item->place] = item->score, row.exact[item->place] = true;
    return found;
}

bool score_every_row(const Form& form, const WideLayer& layer, const float* input, float* products, int threads) {
    constexpr Size kRows = 256;
    return in_parallel(divide_up(layer.rows, kRows), threads, [&](Size first, Size last) {
        Scored items[kRows];
        for (Size row = first * kRows; row < std::min(last * kRows, layer.rows); row += kRows) {
            const Size count = std::min(kRows, layer.rows - row);
            for (Size i = 0; i < count; ++i) items[i].place = row + i;
            score(form, layer, input, items, count);
            for (Size i = 0; i < count; ++i) products[row + i] = items[i].score;
        }
    });
}

}  // namespace alsh
