// Splits convolutions and pooling into blocks for the kernels, and shares those among threads.
#include <limits>
#include <vector>

#include "parallel.hpp"

namespace alsh {
namespace {

struct alignas(64) CacheLine {
    float values[kWidestVector];
};

// Working memory stays with its thread, because fresh pages cost as much as a small convolution.
float* reserve(std::vector<CacheLine>& memory, Size floats) {
    const std::size_t lines = divide_up(floats, kWidestVector);
    if (memory.size() < lines) memory.resize(lines);
    return memory.data()->values;
}

// How one image's output is cut into blocks of units and parts of the filters.
struct Partition {
    Size across, units, vectors, blocks, parts;
    Size step_y, span_y, padded_height, padded_width;

    Partition(const Kernels& kernels, const Convolution& conv, int threads) {
        const Window& w = conv.window;
        const Size side = !conv.winograd ? 1 : conv.pool ? 2 : 4;
        const Size down = divide_up(conv.output.height, side);
        across = divide_up(conv.output.width, side);
        units = across * down;
        vectors = divide_up(units, kernels.width);
        blocks = divide_up(vectors, kernels.block_vectors);
        // With too few blocks to share evenly, threads take different filters of each.
        const Size all_blocks = blocks * conv.input.count;
        parts = all_blocks % threads != 0 && all_blocks < 4 * threads ? threads : 1;
        step_y = conv.winograd ? 4 : w.stride_y;
        span_y = conv.winograd ? 6 : (w.height - 1) * w.dilation_y + 1;
        padded_height = (down - 1) * step_y + span_y;
        padded_width = conv.winograd ? 4 * across + 2
                                     : (across - 1) * w.stride_x + (w.width - 1) * w.dilation_x + 1;
    }
};

void pad_rows(const Convolution& conv, Size image, Size begin, Size end, Size width, float* padded) {
    const Images& input = conv.input;
    const Size left = std::min(conv.window.pad_left, width), channels = input.channels;
    for (Size y = begin; y < end; ++y) {
        float* row = padded + y * width * channels;
        const Size source = y - conv.window.pad_top;
        const bool inside = source >= 0 && source < input.height;
        const Size copied = inside ? std::min(input.width, width - left) : 0;
        std::fill(row, row + left * channels, 0.f);
        if (inside) std::copy_n(input.pixel(image, source, 0), copied * channels, row + left * channels);
        std::fill(row + (left + copied) * channels, row + width * channels, 0.f);
    }
}

void run_blocks(const Kernels& kernels, const Convolution& conv, const Partition& cut, Size begin,
                Size end) {
    thread_local std::vector<CacheLine> padded_memory, panel_memory, product_memory;
    const Size channels = conv.input.channels, lanes = kernels.width * kernels.block_vectors;
    const Size taps = conv.winograd ? 1 : conv.window.height * conv.window.width;
    const Size points = conv.winograd ? kWinogradPoints : 1;
    std::vector<std::int32_t> offsets(taps * channels);
    float* padded =
        reserve(padded_memory, cut.padded_height * cut.padded_width * channels + kWidestVector);
    Block block{-1, 0, 0, cut.across, 0, 0, padded, cut.padded_width, offsets.data(),
                reserve(panel_memory, points * (taps * channels + 1) * lanes),
                reserve(product_memory, points * kFilterChunk * lanes)};
    const Size filter_vectors = divide_up(conv.filters.count, kernels.width);
    Size rows_padded = 0;
    for (Size item = begin; item < end; ++item) {
        const Size part = item % cut.parts, index = item / cut.parts % cut.blocks;
        const Size image = item / cut.parts / cut.blocks;
        if (image != block.image) {
            block.image = image;
            rows_padded = 0;
            for (Size tap = 0; tap < taps; ++tap)
                for (Size c = 0; c < channels; ++c)
                    offsets[tap * channels + c] = tap * conv.all_channels + conv.channels.at(image, c);
        }
        const auto unit_at = [&](Size i) {
            return std::min(cut.units, cut.vectors * i / cut.blocks * kernels.width);
        };
        const auto filter_at = [&](Size i) {
            return std::min(conv.filters.count, filter_vectors * i / cut.parts * kernels.width);
        };
        block.first_unit = unit_at(index);
        block.units = unit_at(index + 1) - block.first_unit;
        block.first_filter = filter_at(part);
        block.filters = filter_at(part + 1) - block.first_filter;
        if (block.filters == 0) continue;
        const Size top = block.first_unit / cut.across * cut.step_y;
        const Size bottom = (block.first_unit + block.units - 1) / cut.across * cut.step_y + cut.span_y;
        pad_rows(conv, image, std::max(top, rows_padded), bottom, cut.padded_width, padded);
        rows_padded = bottom;
        (conv.winograd ? kernels.winograd : kernels.direct)(conv, block);
    }
}

}  // namespace

const Kernels* const* supported_kernels() {
    static const std::vector<const Kernels*> supported = [] {
        std::vector<const Kernels*> found;
#ifdef __x86_64__
        if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
            if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                __builtin_cpu_supports("avx512vl"))
                found.push_back(&kAvx512);
            found.push_back(&kAvx2);
        }
#endif
        found.push_back(&kPortable);
        found.push_back(nullptr);
        return found;
    }();
    return supported.data();
}

bool convolve(const Kernels& kernels, const Convolution& conv, int threads) {
    const Partition cut(kernels, conv, threads);
    return in_parallel(conv.input.count * cut.blocks * cut.parts, threads,
                       [&](Size begin, Size end) { run_blocks(kernels, conv, cut, begin, end); });
}

bool max_pool(const Kernels& kernels, const Images& input, const Images& output, const Window& w,
              int threads) {
    return in_parallel(output.count * output.height, threads, [&](Size begin, Size end) {
        // Down the window's rows first, on whole image rows, then across.
        const Size channels = input.channels;
        const float lowest = -std::numeric_limits<float>::infinity();
        std::vector<float> columns(input.width * channels);
        for (Size row = begin; row < end; ++row) {
            const Size image = row / output.height, y = row % output.height;
            std::fill(columns.begin(), columns.end(), lowest);
            for (Size i = 0; i < w.height; ++i) {
                const Size source = y * w.stride_y - w.pad_top + i * w.dilation_y;
                if (source >= 0 && source < input.height)
                    kernels.max_into(columns.data(), input.pixel(image, source, 0), columns.size());
            }
            std::fill_n(output.pixel(image, y, 0), output.width * channels, lowest);
            for (Size x = 0; x < output.width; ++x) {
                for (Size i = 0; i < w.width; ++i) {
                    const Size source = x * w.stride_x - w.pad_left + i * w.dilation_x;
                    if (source >= 0 && source < input.width)
                        kernels.max_into(output.pixel(image, y, x), &columns[source * channels], channels);
                }
            }
        }
    });
}

}  // namespace alsh
