// The kernels against a naive convolution, with no Python, so that it can run under an emulator.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <functional>
#include <numeric>
#include <random>
#include <vector>

#include "isa/forms.hpp"

using namespace alsh;

static std::mt19937 rng(0);

static std::vector<float> noise(Size count) {
    std::vector<float> values(count);
    for (float& value : values) value = std::normal_distribution<float>()(rng);
    return values;
}

static std::vector<std::int64_t> some_of(Size total, Size count, Size rows) {
    std::vector<std::int64_t> all(total), chosen;
    std::iota(all.begin(), all.end(), 0);
    while (rows--) std::sample(all.begin(), all.end(), std::back_inserter(chosen), count, rng);
    return chosen;
}

static double convolution_error(const Form& form, bool winograd) {
    const Size n = 2, h = 5 + rng() % 14, w = 5 + rng() % 14, C = 1 + rng() % 20, M = 1 + rng() % 60;
    const Size c = 1 + rng() % C, m = 1 + rng() % M, k = winograd ? 3 : 1 + rng() % 5;
    const Size stride = winograd ? 1 : 1 + rng() % 3, pad = rng() % 3;
    const Size oh = (h + 2 * pad - k) / stride + 1, ow = (w + 2 * pad - k) / stride + 1;
    auto x = noise(n * h * w * c), weights = noise(M * k * k * C), bias = noise(M), y = noise(n * oh * ow * m);
    const auto channels = some_of(C, c, n), filters = some_of(M, m, n);
    const float G[6][3] = {{6, 0, 0}, {-4, -4, -4}, {-4, 4, -4}, {1, 2, 4}, {1, -2, 4}, {0, 0, 24}};
    std::vector<float> packed(36 * M * C);
    for (Size i = 0; winograd && i < 36 * M * C; ++i)
        for (Size tap = 0, point = i / (M * C); tap < 9; ++tap)
            packed[i] += G[point / 6][tap / 3] * G[point % 6][tap % 3] / 576 * weights[(i / C % M * 9 + tap) * C + i % C];
    const Convolution conv{{x.data(), n, h, w, c}, {y.data(), n, oh, ow, m}, {channels.data(), n, c},
                           {filters.data(), n, m}, {k, k, stride, stride, 1, 1, pad, pad},
                           winograd ? packed.data() : weights.data(), M, C, winograd ? C : k * k * C,
                           bias.data(), winograd, true, false};
    convolve(form, conv, 3);
    double worst = 0;
    for (Size i = 0; i < Size(y.size()); ++i) {
        const Size image = i / m / ow / oh, filter = conv.filters.at(image, i % m);
        double sum = bias[filter];
        for (Size tap = 0; tap < k * k; ++tap) {
            const Size row = i / m / ow % oh * stride - pad + tap / k, column = i / m % ow * stride - pad + tap % k;
            for (Size j = 0; j < c && row >= 0 && row < h && column >= 0 && column < w; ++j)
                sum += conv.input.pixel(image, row, column)[j] * weights[(filter * k * k + tap) * C + conv.channels.at(image, j)];
        }
        const double error = std::abs(std::max(sum, 0.) - y[i]);
        if (!(error <= worst)) worst = error;
    }
    return worst;
}

// A 3x3 layer of one panel as a program's step. With one block, all these kinds pack it alike.
static double step_error(const Form& form, Kind kind) {
    const Size h = 3 + rng() % 12, w = 3 + rng() % 12, C = 1 + rng() % 40, M = 48;
    auto x = noise(h * w * C), weights = noise(9 * C * M), bias = noise(M), y = noise((h - 2) * (w - 2) * M);
    for (float& value : x) value = std::max(value, 0.f);
    Step step{};
    step.kind = kind, step.weights = weights.data(), step.bias = bias.data();
    step.input = {x.data(), 1, h, w, C, h * w * C, w * C, C, 1};
    step.output = {y.data(), 1, h - 2, w - 2, M, Size(y.size()), (w - 2) * M, M, 1};
    step.window = {3, 3, 1, 1, 1, 1, 0, 0};
    step.groups = 1, step.panel = M, step.block = C;
    step.activation = {Curve::clamp, 0, 6};
    run_steps(form, &step, 1, nullptr, 1);
    double worst = 0;
    for (Size i = 0; i < Size(y.size()); ++i) {
        double sum = bias[i % M];
        for (Size k = 0; k < 9 * C; ++k)
            sum += step.input.pixel(0, i / M / (w - 2) + k / C / 3, i / M % (w - 2) + k / C % 3)[k % C] * weights[k * M + i % M];
        const double error = std::abs(std::clamp(sum, 0., 6.) - y[i]);
        if (!(error <= worst)) worst = error;
    }
    return worst;
}

// One block of random codes, with scales of 1 and no other terms: each estimate is a sum of entries.
static bool scan_agrees(const Form& form) {
    SignCodes codes{};
    codes.bits = 48;
    std::vector<std::uint8_t> block(codes.block_bytes()), tables(4 * codes.bits);
    std::generate_n(block.begin(), 6 * kBlockRows, rng);
    std::generate(tables.begin(), tables.end(), [] { return rng() % 63; });
    std::fill_n(reinterpret_cast<BlockTail*>(&block[6 * kBlockRows])->scales, kBlockRows, 1.f);
    codes.blocks = block.data();
    float estimates[kBlockRows];
    const ScanQuery query{tables.data(), {}, 1, 0, 0, estimates};
    form.signs.scan(codes, 0, 1, &query, 1, 0);
    for (Size row = 0; row < kBlockRows; ++row) {
        for (Size line = 0; line < 6; ++line) {
            const int code = block[line * kBlockRows + row % 16 * 4 + row / 16];
            estimates[row] -= tables[32 * line + code % 16] + tables[32 * line + 16 + code / 16];
        }
        if (estimates[row] != 0) return false;
    }
    return true;
}

// Two runs of words, with values up to what packing allows, against sums in 64 bits.
template <class Input, class Weight>
static bool sums_agree(const IntegerForm& form, Size span, int most) {
    const Size rows = 1 + rng() % 14, panels = 1 + rng() % 5, words = 1 + rng() % 9, runs[] = {0, 4 * words};
    const Size per_word = sizeof(Word) / sizeof(Weight), depth = 2 * words * per_word, filters = panels * kIntegerPanel;
    std::vector<Input> x(rows * depth);
    std::vector<Weight> weights(filters * depth);
    std::vector<std::int32_t> totals(filters), sums(rows * filters);
    std::vector<const std::uint8_t*> inputs;
    const auto weight = [&](Size f, Size k) -> Weight& {
        return weights[((f / kIntegerPanel * 2 * words + k / per_word) * kIntegerPanel + f % kIntegerPanel) * per_word + k % per_word];
    };
    std::generate(x.begin(), x.end(), std::ref(rng));
    for (Size i = 0; i < filters * depth; ++i)
        totals[i / depth] += weight(i / depth, i % depth) = i < depth ? most : int(rng() % (2 * most + 1)) - most;
    for (Size r = 0; r < rows; ++r) inputs.push_back(reinterpret_cast<std::uint8_t*>(&x[r * depth]));
    form.sums({inputs.data(), rows, 0, runs, 2, words, span, reinterpret_cast<Word*>(weights.data()), panels,
               totals.data(), sums.data(), rows * kIntegerPanel});
    for (Size i = 0; i < rows * filters; ++i) {
        const Size r = i / filters, f = i % filters;
        std::int64_t wanted = 0;
        for (Size k = 0; k < depth; ++k) wanted += x[r * depth + k] * weight(f, k);
        if (sums[(f / kIntegerPanel * rows + r) * kIntegerPanel + f % kIntegerPanel] != wanted) return false;
    }
    return true;
}

static bool rounding_agrees(const Form& form) {
    std::vector<float> x{-3, 0.5f, 1.5f, 2.4f, 254.6f, 1e30f, NAN}, scales(x.size(), 1);
    std::vector<std::uint8_t> bytes(x.size());
    Step step{};
    step.kind = Kind::round, step.bytes = {scales.data(), 0};
    step.input = {x.data(), 1, 1, 1, 7, 7, 7, 7, 1}, step.output_bytes = {bytes.data(), 1, 1, 1, 7, 7, 7, 7, 1};
    run_steps(form, &step, 1, nullptr, 1);
    return bytes == std::vector<std::uint8_t>{0, 0, 2, 2, 255, 255, 0};
}

// The check before a form's first use must notice one value that is a little off.
static bool spoilt_forms_are_caught(const Form& form) {
    static const Form* sound;
    sound = &form;
    Form steps = form, scans = form;
    steps.run_step = [](const Step& step, const Share& share) {
        sound->run_step(step, share);
        if (step.activation.curve == Curve::gelu) step.output.data[40] += 0.01f;
    };
    scans.signs.scan = [](const SignCodes& codes, Size first, Size last, const ScanQuery* asked, Size count, Size place) {
        sound->signs.scan(codes, first, last, asked, count, place);
        if (count == kQueriesToAPass) asked[count - 1].estimates[kBlockRows - 1] += 1;
    };
    return first_wrong_kernel(steps) && first_wrong_kernel(scans);
}

int main() {
    for (auto form = supported_integer_forms(); *form; ++form) {
        for (int trial = 0; trial < 60; ++trial) {
            const Size span = 1 << trial % 3;
            if (!sums_agree<std::uint8_t, std::int8_t>(**form, span, 64 / span)) return 5;
            if (!sums_agree<std::int16_t, std::int16_t>(**form, 0, 1800)) return 6;
        }
        std::printf("%s sums agree\n", (*form)->name);
    }
    for (auto kernels = supported_forms(); *kernels; ++kernels) {
        for (int trial = 0; trial < 16; ++trial)
            if (!(convolution_error(**kernels, trial % 2) < 2e-3)) return 1;
        for (Kind kind : {Kind::direct, Kind::sparse, Kind::paired})
            if (!(step_error(**kernels, kind) < 2e-3)) return 3;
        if (!scan_agrees(**kernels)) return 4;
        if (first_wrong_kernel(**kernels)) return 8;
        if (!spoilt_forms_are_caught(**kernels)) return 9;
        if (!rounding_agrees(**kernels)) return 7;
        auto x = noise(64), y = x;
        hadamard(**kernels, x.data(), y.data(), 1, 64, 1);
        for (int i = 0; i < 64; ++i) {
            for (int j = 0; j < 64; ++j) y[i] -= (__builtin_parity(i & j) ? -x[j] : x[j]) / 8;
            if (!(std::abs(y[i]) < 1e-4)) return 2;
        }
        std::printf("%s agrees\n", (*kernels)->name);
    }
}
