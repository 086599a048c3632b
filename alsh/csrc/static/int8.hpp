// Convolution of bytes, for any kernel, stride and dilation, on an input that is padded already.

constexpr Size kInt8Inputs = 128 * 1024;  // bytes that a block of pixels reads; they stay in L2

// The sums of a block of up to `most` pixels, an item of filters at a time.
class Int8Block {
   public:
    const Size panels, items;
    std::int32_t* const sums;  // (panels of an item, pixels, kIntegerPanel)

    Int8Block(const Step& s, Size most)
        : panels(parts_of(s.output.channels, kIntegerPanel)), items(parts_of(panels, kItemPanels)),
          sums(scratch<std::int32_t>(Slot::second, kItemPanels * most * kIntegerPanel)), step(s),
          inputs(scratch<const std::uint8_t*>(Slot::table, most)) {
        const ByteView& x = s.input_bytes;
        const Window& w = s.window;
        const Size taps = w.dilation_x == 1 ? w.width : 1;
        run_count = w.height * w.width / taps, run_bytes = taps * x.channels;
        runs = scratch<Size>(Slot::first, run_count);
        for (Size i = 0; i < run_count; ++i)
            runs[i] = i * taps / w.width * w.dilation_y * x.row_stride + i * taps % w.width * w.dilation_x * x.pixel_stride;
        patch_bytes = whole_vectors(run_count * run_bytes + kSpareBytes);
        // Runs that end within a span, as with a photo's three channels, are packed end to end.
        if (run_count > 1 && run_bytes % (s.span * sizeof(Word))) patches = scratch<std::uint8_t>(Slot::gathered, most * patch_bytes);
    }

    void locate(const Position& at, Size count) {
        rows = count;
        list_pixels(step.input_bytes, at, count, inputs, step.window.stride_y, step.window.stride_x);
        if (!patches) return;
        for (Size run = 0; run < run_count; ++run) {
            for (Size done = 0; done < run_bytes; done += 2 * kSpareBytes) {
                const Size from = runs[run] + done, to = run * run_bytes + done;
                run_bytes - done > kSpareBytes ? pack<2 * kSpareBytes>(from, to) : pack<kSpareBytes>(from, to);
            }
        }
        for (Size r = 0; r < count; ++r) inputs[r] = patches + r * patch_bytes;
    }

    // Returns the number of the item's panels.
    Size multiply(Size item) const {
        const Size first = item * kItemPanels, count = smaller(kItemPanels, panels - first), start = 0;
        const Size words = parts_of(run_count * run_bytes, sizeof(Word)), pieces = patches ? 1 : run_count;
        step.integers->sums({inputs, rows, 0, patches ? &start : runs, pieces, words / pieces, step.span,
                             step.words + first * words * kIntegerPanel, count, step.totals + first * kIntegerPanel, sums,
                             rows * kIntegerPanel});
        return count;
    }

   private:
    const Step& step;
    const std::uint8_t** const inputs;
    Size *runs, run_count, run_bytes, patch_bytes, rows = 0;
    std::uint8_t* patches = nullptr;

    template <Size Bytes>
    ALSH_INLINE void pack(Size from, Size to) const {
        const std::uint8_t* const* const pixels = inputs;
        std::uint8_t* patch = patches + to;
        _Pragma("GCC unroll 4")
        for (Size r = 0, count = rows, apart = patch_bytes; r < count; ++r, patch += apart) std::memcpy(patch, pixels[r] + from, Bytes);
    }
};

void int8_pixels(const Step& step, Share share) {
    const View& out = step.output;
    const Size channels = step.input_bytes.channels;
    // Few weights stay in the cache, so blocks can be small enough for their outputs to stay too.
    const bool few_weights = step.window.height * step.window.width * channels * out.channels <= kInt8Inputs;
    const Size filling = 48 * kItemPanels / smaller(kItemPanels, parts_of(out.channels, kIntegerPanel));
    const Size most = few_weights ? filling : greater(54, smaller(198, kInt8Inputs / channels));
    Int8Block block(step, most);
    Outlets outlets(step, most);
    const auto locate = [&](Size first, Size count) {
        block.locate(Position(out.height, out.width, first), count);
        outlets.locate(first, count);
    };
    for_panels(share, out.count * out.height * out.width, few_weights ? 12 : 48, most, block.items, locate, [&](Size item) {
        block.multiply(item);
        outlets.write(block.sums, item);
    });
}

// The largest of `count` panels of sums, which lie `apart` sums from each other.
ALSH_INLINE void largest_sums(const std::int32_t* from, Size apart, Size count, std::int32_t* to) {
    ALSH_UNROLL
    for (int lane = 0; lane < kIntegerPanel; lane += W) {
        Lanes best = load_as<Lanes>(from + lane);
        for (Size i = 1; i < count; ++i) {
            const Lanes next = load_as<Lanes>(from + i * apart + lane);
            best = best > next ? best : next;
        }
        std::memcpy(to + lane, &best, sizeof best);
    }
}

// One row of one panel, pooled across. Most windows are whole, and of one of two widths.
void pool_sums_across(const std::int32_t* from, Size width, const Window& pool, Size outputs, std::int32_t* to) {
    const Size size = pool.width, stride = pool.stride_x, pad = pool.pad_left;
    for (Size x = 0; x < outputs; ++x, to += kIntegerPanel) {
        const Size left = x * stride - pad;
        const bool is_whole = left >= 0 && left + size <= width;
        if (is_whole && size == 3) {
            largest_sums(from + left * kIntegerPanel, kIntegerPanel, 3, to);
        } else if (is_whole && size == 2) {
            largest_sums(from + left * kIntegerPanel, kIntegerPanel, 2, to);
        } else {
            const Span across = window_span(x, size, stride, pad, width);
            largest_sums(from + across.begin * kIntegerPanel, kIntegerPanel, across.end - across.begin, to);
        }
    }
}

// Scales are positive and a pooled layer's activation rises, so the largest sum gives the largest
// output, and only that one is finished. Rows wait in a ring once they are pooled across.
void int8_pooled(const Step& step, Share share) {
    const ByteView& x = step.input_bytes;
    const View& out = step.output;
    const Window &w = step.window, &pool = step.pool;
    const Size height = (x.height - (w.height - 1) * w.dilation_y - 1) / w.stride_y + 1;
    const Size width = (x.width - (w.width - 1) * w.dilation_x - 1) / w.stride_x + 1;
    const Size slots = smaller(pool.height, height), together = greater(1, smaller(slots, 64 / width));
    Int8Block block(step, greater(together * width, out.width));
    Outlets outlets(step, out.width);
    const Size line = out.width * kIntegerPanel, slot_size = block.panels * line;
    const auto ring = scratch<std::int32_t>(Slot::band, slots * slot_size);
    const auto fill_ring = [&](Size image, Size top, Size rows) {
        block.locate(Position(height, width, (image * height + top) * width), rows * width);
        for (Size item = 0; item < block.items; ++item)
            for (Size i = 0, lines = block.multiply(item) * rows; i < lines; ++i)
                pool_sums_across(block.sums + i * width * kIntegerPanel, width, pool, out.width,
                                 ring + (top + i % rows) % slots * slot_size + (item * kItemPanels + i / rows) * line);
    };
    Size held_image = -1;
    Span held{};
    for (Size turn = 0, row; (row = share.take(out.count * out.height, turn)) >= 0;) {
        const Size image = row / out.height;
        const Span down = window_span(row % out.height, pool.height, pool.stride_y, pool.pad_top, height);
        const Size fresh = image == held_image && held.begin <= down.begin ? greater(held.end, down.begin) : down.begin;
        for (Size y = fresh; y < down.end; y += together) fill_ring(image, y, smaller(together, down.end - y));
        held_image = image, held = down;
        // A window that overhangs leaves slots over. They take one of its own rows.
        for (Size y = down.end; y < down.begin + slots; ++y)
            std::memcpy(ring + y % slots * slot_size, ring + down.begin % slots * slot_size, slot_size * sizeof *ring);
        outlets.locate(row * out.width, out.width);
        for (Size item = 0; item < block.items; ++item) {
            const std::int32_t* from = ring + item * kItemPanels * line;
            for (Size i = 0, end = smaller(kItemPanels, block.panels - item * kItemPanels) * line; i < end; i += kIntegerPanel)
                slots == 3 ? largest_sums(from + i, slot_size, 3, block.sums + i) : largest_sums(from + i, slot_size, slots, block.sums + i);
            outlets.write(block.sums, item);
        }
    }
}

void int8_step(const Step& step, Share share) { step.pool.height ? int8_pooled(step, share) : int8_pixels(step, share); }

void int8_depthwise_step(const Step& step, Share share) {
    const ByteView& x = step.input_bytes;
    const View& out = step.output;
    const Size side = step.window.height, stride = step.window.stride_y, panels = parts_of(out.channels, kIntegerPanel);
    const Size bands = parts_of(out.height, greater(1, 56 / out.width)), most = parts_of(out.height, bands) * out.width;
    const auto sums = scratch<std::int32_t>(Slot::second, kItemPanels * most * kIntegerPanel);
    Outlets outlets(step, most);
    for (Size turn = 0, band; (band = share.take(out.count * bands, turn)) >= 0;) {
        const Size image = band / bands, top = out.height * (band % bands) / bands;
        const Size rows = out.height * (band % bands + 1) / bands - top;
        outlets.locate((image * out.height + top) * out.width, rows * out.width);
        for (Size first = 0; first < panels; first += kItemPanels) {
            const Size channel = first * kIntegerPanel;
            step.integers->depthwise_sums({x.pixel(image, top * stride, 0) + channel, x.row_stride, x.pixel_stride, side, stride,
                                           rows, out.width, step.words + channel * side * parts_of(side, 4),
                                           smaller(kItemPanels, panels - first), step.totals + channel, sums});
            outlets.write(sums, first / kItemPanels);
        }
    }
}
