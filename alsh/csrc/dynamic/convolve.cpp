// Splits convolutions into blocks for the kernels, and shares those among threads.
#include <vector>

#include "common/parallel.hpp"
#include "isa/forms.hpp"

namespace alsh {
namespace {

// How one image's output is cut into blocks of units and parts of the filters.
struct Partition {
    Size across, units, vectors, blocks, parts;
    Size step_y, span_y, padded_height, padded_width;

    Partition(const Form& form, const Convolution& conv, int threads) {
        const Window& w = conv.window;
        const Size side = !conv.winograd ? 1 : conv.pool ? 2 : 4;
        const Size down = divide_up(conv.output.height, side);
        across = divide_up(conv.output.width, side);
        units = across * down;
        vectors = divide_up(units, form.width);
        blocks = divide_up(vectors, form.block_vectors);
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

void run_blocks(const Form& form, const Convolution& conv, const Partition& cut, Size begin,
                Size end) {
    const Size channels = conv.input.channels, lanes = form.width * form.block_vectors;
    const Size taps = conv.winograd ? 1 : conv.window.height * conv.window.width;
    const Size points = conv.winograd ? kWinogradPoints : 1;
    std::vector<std::int32_t> offsets(taps * channels);
    float* padded = scratch<float>(Slot::band, cut.padded_height * cut.padded_width * channels + kWidestVector);
    Block block{-1, 0, 0, cut.across, 0, 0, padded, cut.padded_width, offsets.data(),
                scratch<float>(Slot::first, points * (taps * channels + 1) * lanes),
                scratch<float>(Slot::second, points * kFilterChunk * lanes)};
    const Size filter_vectors = divide_up(conv.filters.count, form.width);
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
            return std::min(cut.units, cut.vectors * i / cut.blocks * form.width);
        };
        const auto filter_at = [&](Size i) {
            return std::min(conv.filters.count, filter_vectors * i / cut.parts * form.width);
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
        (conv.winograd ? form.winograd : form.direct)(conv, block);
    }
}

// The active weights and biases of one image, as `sparse` steps pack them.
void gather_active(const Step& all, Size image, const IndexList& channels, const IndexList& filters,
                   Size all_channels, Size all_filters, Size first, Size count, float* bias) {
    const Window& w = all.window;
    std::vector<std::int32_t> chosen(all.panel);
    for (Size f = 0; f < all.panel; ++f) {
        chosen[f] = filters.at(image, first + std::min(f, count - 1));
        bias[f] = all.bias[chosen[f]];
    }
    float* to = bias + all.panel;
    for (Size block = 0; block < channels.count; block += all.block) {
        for (Size tap = 0; tap < w.height * w.width; ++tap, to += all.block * all.panel) {
            for (Size c = block; c < std::min(block + all.block, channels.count); ++c) {
                const float* from = all.weights + (tap * all_channels + channels.at(image, c)) * all_filters;
                float* row = to + (c - block) * all.panel;
                for (Size f = 0; f < all.panel; ++f) row[f] = from[chosen[f]];
            }
        }
    }
}

}  // namespace

bool convolve(const Form& form, const Convolution& conv, int threads) {
    const Partition cut(form, conv, threads);
    return in_parallel(conv.input.count * cut.blocks * cut.parts, threads,
                       [&](Size begin, Size end) { run_blocks(form, conv, cut, begin, end); });
}

bool convolve_sparse(const Form& form, const Step& all, const IndexList& channels,
                     const IndexList& filters, Size all_channels, Size all_filters, int threads) {
    const bool per_image = channels.rows > 1 || filters.rows > 1;
    const Size sets = per_image ? all.input.count : 1, panels = divide_up(filters.count, all.panel);
    const Size depth = divide_up(channels.count, all.block) * all.block * all.window.height * all.window.width;
    return in_parallel(sets * panels, threads, [&](Size begin, Size end) {
        float* gathered = scratch<float>(Slot::gathered, (depth + 1) * all.panel);
        for (Size item = begin; item < end; ++item) {
            const Size image = item / panels, first = item % panels * all.panel;
            Step some = all;
            some.input.data = all.input.pixel(image, 0, 0);
            some.output.data = all.output.pixel(image, 0, 0) + first;
            some.input.count = some.output.count = all.input.count / sets;
            some.output.channels = std::min(all.panel, filters.count - first);
            some.bias = gathered, some.weights = gathered + all.panel;
            gather_active(all, image, channels, filters, all_channels, all_filters, first, some.output.channels, gathered);
            form.run_step(some, {});
        }
    });
}

}  // namespace alsh
