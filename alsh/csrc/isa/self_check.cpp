// Compares a form with the portable one on small problems, before that form's first use.
#include <algorithm>
#include <vector>

#include "isa/forms.hpp"

namespace alsh {
namespace {

using Floats = std::vector<float>;

// Sizes that fill no vector evenly. Any numbers are valid packed weights, so nothing is packed.
constexpr Size kHeight = 7, kWidth = 9, kChannels = 19, kFilters = 21, kPanel = 32;

struct Numbers {
    std::uint32_t state = 1;

    std::uint32_t next() { return (state = state * 1664525 + 1013904223) >> 8; }

    // From -4 to 4, and a third of them zero.
    Floats floats(Size count) {
        Floats values(count);
        for (float& value : values) value = next() % 3 ? next() / float(1 << 21) - 4 : 0;
        return values;
    }
};

struct Trial {
    Numbers numbers;
    Floats input = numbers.floats(kHeight * kWidth * kChannels), weights = numbers.floats(8 * 8 * kChannels * kPanel);

    Floats step(const Form& form, Kind kind, Curve curve = Curve::clamp, Size tile = 0) {
        const bool has_window = kind != Kind::map;
        const bool has_filters = kind == Kind::direct || kind == Kind::sparse || kind == Kind::paired || tile;
        const Size height = kHeight - 2 * has_window, width = kWidth - 2 * has_window;
        const Size channels = has_filters ? kFilters : kChannels;
        Floats output(height * width * channels);
        Step s{};
        s.kind = kind, s.weights = s.bias = weights.data();
        s.input = {input.data(), 1, kHeight, kWidth, kChannels, Size(input.size()), kWidth * kChannels, kChannels, 1};
        s.output = {output.data(), 1, height, width, channels, Size(output.size()), width * channels, channels, 1};
        s.window = {3, 3, 1, 1, 1, 1, 0, 0};
        s.groups = 1, s.panel = kPanel, s.block = kChannels, s.tile = tile;
        s.activation = {curve, curve == Curve::leaky ? 0.1f : -1, INFINITY};
        form.run_step(s, {});
        return output;
    }

    // That of the layers that choose their filters.
    Floats convolution(const Form& form, bool winograd) {
        Floats output(kHeight * kWidth * kFilters);
        convolve(form, {{input.data(), 1, kHeight, kWidth, kChannels}, {output.data(), 1, kHeight, kWidth, kFilters},
                        {nullptr, 1, kChannels}, {nullptr, 1, kFilters}, {3, 3, 1, 1, 1, 1, 1, 1}, weights.data(), kFilters,
                        kChannels, (winograd ? 1 : 9) * kChannels, weights.data(), winograd, true, false}, 1);
        return output;
    }

    Floats hadamard(const Form& form) {
        Floats output(256);
        form.hadamard(input.data(), output.data(), output.size(), 1);
        return output;
    }

    // One block of codes. Its leading terms are 1 and -2, as pairs of bfloat16.
    Floats scan(const Form& form, Size queries, bool listed) {
        Numbers own;
        SignCodes codes{};
        codes.bits = 80;
        std::vector<std::uint8_t> block(codes.block_bytes()), tables(queries * 4 * codes.bits);
        for (auto& byte : block) byte = own.next();
        for (auto& entry : tables) entry = own.next() % 64;
        auto& tail = *reinterpret_cast<BlockTail*>(&block[codes.bits / 8 * kBlockRows]);
        for (auto& pairs : tail.leading) std::fill_n(pairs, kBlockRows, 0x3F80C000);
        std::copy_n(input.begin(), kBlockRows, tail.scales), std::copy_n(weights.begin(), kBlockRows, tail.offsets);
        codes.blocks = block.data();
        Floats estimates(queries * kBlockRows);
        std::vector<ScanQuery> asked;
        for (Size i = 0; i < queries; ++i)
            asked.push_back({&tables[i * 4 * codes.bits], {1, 2, 3, 4, 5, 6, 7, 8}, 0.5f, -300, 1, &estimates[i * kBlockRows]});
        const std::vector<ListedBlock> blocks(queries, {0, 2, -250});  // as many, for the first query alone
        if (listed) form.signs.scan_listed(codes, blocks.data(), blocks.size(), asked[0]);
        else form.signs.scan(codes, 0, 1, asked.data(), queries, 0);
        return estimates;
    }
};

bool are_near(const Floats& got, const Floats& wanted) {
    float largest = 0;
    for (float value : wanted) largest = std::max(largest, std::abs(value));
    const auto is_near = [&](float a, float b) { return std::abs(a - b) <= 1e-4f * largest; };
    return largest > 0 && std::equal(got.begin(), got.end(), wanted.begin(), is_near);
}

}  // namespace

const char* first_wrong_kernel(const Form& form) {
    Trial trial;
    const auto differs = [&](auto run, auto... settings) {
        return !are_near((trial.*run)(form, settings...), (trial.*run)(kPortable, settings...));
    };
    for (Kind kind : {Kind::direct, Kind::sparse, Kind::paired, Kind::depthwise})
        if (differs(&Trial::step, kind, Curve::clamp, 0)) return "convolutions";
    for (Size tile : {4, 6, 8})
        if (differs(&Trial::step, Kind::winograd, Curve::clamp, tile)) return "Winograd convolutions";
    for (Kind kind : {Kind::max_pool, Kind::mean_pool})
        if (differs(&Trial::step, kind, Curve::clamp, 0)) return "pools";
    for (Curve curve : {Curve::leaky, Curve::sigmoid, Curve::silu, Curve::hardsigmoid, Curve::hardswish, Curve::gelu})
        if (differs(&Trial::step, Kind::map, curve, 0)) return "activations";
    for (bool winograd : {false, true})
        if (differs(&Trial::convolution, winograd)) return "convolutions of chosen filters";
    if (differs(&Trial::hadamard)) return "Hadamard transforms";
    for (Size queries = 1; queries <= kQueriesToAPass; ++queries)
        if (differs(&Trial::scan, queries, false) || differs(&Trial::scan, queries + 1, true)) return "scans of sign codes";
    return nullptr;
}

}  // namespace alsh
