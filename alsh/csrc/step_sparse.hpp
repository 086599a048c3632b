// Convolution that skips inputs that are zero.
//
// For each block of channels, the inputs that are not zero are listed pixel after pixel, each with
// the offset of its row of weights. One kernel row of one output pixel is then one run of that list.
// A sweep takes one block and one kernel row, whose weights fit in L1, over many output pixels.

constexpr Size kSparseSums = 28 * 1024;  // floats of partial sums, which stay in L2

struct SparsePixel {
    std::int32_t first, end;  // the input pixels under its top kernel row
    std::int32_t shift;       // makes their offsets relative to the kernel's left edge
    float* output;
    const float* other;
};

struct Sweep {
    const SparsePixel* pixels;
    Size count;
    const std::int32_t* starts;  // for each input pixel, where its entries begin
    const float* values;
    const std::int32_t* offsets;
    const float* weights;
    const float* from;  // the bias in the first sweep, and else the partial sums
    Size from_stride;
    float* sums;
    const Finish* finish;  // in the last sweep only
    Size first_filter, filters;
    const float* upcoming;  // the next sweep's weights
    Size upcoming_lines;    // to prefetch at each pixel
};

template <int Vectors, bool Last>
__attribute__((noinline)) void sweep_pixels(const Sweep s) {
    const char* ahead = reinterpret_cast<const char*>(s.upcoming);
    const float* from = s.from;
    float* partial = s.sums;
    const Size last = s.filters - (Vectors - 1) * W;
    for (const SparsePixel* pixel = s.pixels; pixel != s.pixels + s.count; ++pixel) {
        Vec sums[Vectors];
        ALSH_UNROLL
        for (int v = 0; v < Vectors; ++v) sums[v] = load(from + v * W);
        for (Size line = 0; line < s.upcoming_lines; ++line, ahead += 64) __builtin_prefetch(ahead, 0, 2);
        if constexpr (Last) {  // these lines are far apart, so the hardware does not foresee them
            ALSH_UNROLL
            for (int i = 0; i < Vectors * W; i += kWidestVector) {
                __builtin_prefetch(pixel[2].output + s.first_filter + i, 1, 3);
                if (pixel->other) __builtin_prefetch(pixel[2].other + s.first_filter + i, 0, 3);
            }
        }
        const Size shift = pixel->shift;
        const float* weights = s.weights - shift;
        for (Size i = s.starts[pixel->first], end = s.starts[pixel->end]; i < end; ++i) {
            const float* row = weights + s.offsets[i];
            asm("" : "+r"(row));  // an indexed address would split each instruction on Intel
            const Vec value = splat(s.values[i]);
            ALSH_UNROLL
            for (int v = 0; v < Vectors; ++v) sums[v] += value * load(row + v * W);
        }
        if constexpr (Last) {
            float* to = pixel->output + s.first_filter;
            if (pixel->other) {
                ALSH_UNROLL
                for (int v = 0; v < Vectors; ++v)
                    sums[v] += load_up_to(pixel->other + s.first_filter + v * W, v + 1 < Vectors ? W : last);
            }
            ALSH_UNROLL
            for (int v = 0; v < Vectors; ++v) store_up_to(to + v * W, s.finish->clamp(sums[v]), v + 1 < Vectors ? W : last);
            if (s.finish->bends()) s.finish->bend(to, s.filters);
        } else {
            ALSH_UNROLL
            for (int v = 0; v < Vectors; ++v) store(partial + v * W, sums[v]);
        }
        from += s.from_stride;
        partial += Vectors * W;
    }
}

template <int Vectors = kSparseVectors>
void sweep(const Sweep& s) {
    if constexpr (Vectors > 1)
        if (s.filters <= (Vectors - 1) * W) return sweep<Vectors - 1>(s);
    s.finish ? sweep_pixels<Vectors, true>(s) : sweep_pixels<Vectors, false>(s);
}

// The lists for some output rows. Rows of padding are listed too, as rows of zeros.
class NonZeros {
public:
    const SparsePixel* pixels = nullptr;
    Size count = 0;
    const float* values = nullptr;
    const std::int32_t* offsets = nullptr;

    void find(const Step& step, Size first_row, Size rows) {
        const View &x = step.input, &out = step.output;
        const Window& w = step.window;
        const Size span = (w.height - 1) * w.dilation_y + 1, blocks = parts_of(x.channels, step.block);
        const Size most_rows = rows * greater(w.stride_y, span);
        const float** sources = scratch<const float*>(Slot::band, most_rows);
        SparsePixel* pixel = scratch<SparsePixel>(Slot::table, rows * out.width + 2);
        pixels = pixel, count = rows * out.width;
        Size listed = 0;
        for (Size row = first_row; row < first_row + rows; ++row) {
            const Size image = row / out.height, y = row % out.height, top = y * w.stride_y - w.pad_top;
            const Size fresh = row == first_row || y == 0 ? span : smaller(span, w.stride_y);
            for (Size source = top + span - fresh; source < top + span; ++source)
                sources[listed++] = source >= 0 && source < x.height ? x.pixel(image, source, 0) : nullptr;
            for (Size column = 0; column < out.width; ++column, ++pixel) {
                const Size left = column * w.stride_x - w.pad_left, base = (listed - span) * x.width;
                pixel->first = base + smaller(greater(left, 0), x.width);
                pixel->end = base + smaller(greater(left + w.width, 0), x.width);
                pixel->shift = w.width > 1 ? left * step.block * step.panel : 0;
                pixel->output = out.pixel(image, y, column);
                pixel->other = step.other.data ? step.other.pixel(image, y, column) : nullptr;
            }
        }
        pixel[0] = pixel[1] = pixel[-1];  // for prefetching
        places_ = listed * x.width + 1;
        list(step, sources, listed, blocks);
    }

    const std::int32_t* starts(Size block) const { return starts_ + block * places_; }

private:
    Size places_ = 0;
    std::int32_t* starts_ = nullptr;

    void list(const Step& step, const float* const* sources, Size rows, Size blocks) {
        const Size width = step.input.width, channels = step.input.channels, stride = step.input.pixel_stride;
        // Entries and their offsets advance together, so they must not share cache sets.
        const Size room = whole_vectors(places_ * channels + W) / 1024 * 1024 + 1536;
        float* found = scratch<float>(Slot::first, 2 * room);
        std::int32_t* places = reinterpret_cast<std::int32_t*>(found + room);
        std::int32_t* start = starts_ = scratch<std::int32_t>(Slot::second, blocks * places_);
        values = found, offsets = places;
        const int panel = step.panel, per_pixel = step.window.width > 1 ? step.block * panel : 0;
        Lanes lanes;
        for (int i = 0; i < W; ++i) lanes[i] = i * panel;
        Size entries = 0;
        for (Size first = 0; first < channels; first += step.block) {
            const Size length = smaller(step.block, channels - first);
            for (Size row = 0; row < rows; ++row) {
                const float* source = sources[row];
                for (Size column = 0; column < width; ++column) {
                    *start++ = entries;
                    if (!source) continue;
                    const float* from = source + column * stride + first;
                    Lanes at = lanes + int(column) * per_pixel;
                    for (Size c = 0; c < length; c += W, at += W * panel) {
                        __builtin_prefetch(from + 4 * stride + c);
                        entries += squeeze(load_up_to(from + c, length - c), at, found + entries, places + entries);
                    }
                }
            }
            *start++ = entries;
        }
    }
};

void sparse_step(const Step& step, Share share) {
    const View &x = step.input, &out = step.output;
    const Window& w = step.window;
    const Size panels = parts_of(out.channels, step.panel), rows = out.count * out.height;
    const Size sweeps = parts_of(x.channels, step.block) * w.height, size = w.width * step.block * step.panel;
    const Size weights = sweeps * size * panels;
    // Reading the weights again costs little while they stay in L2, and short lists stay there too.
    const bool few_weights = weights <= kDirectInputs;
    const Size most = greater(1, (few_weights ? 128 : kSparseSums / step.panel) / out.width);
    const Finish finish(step.activation);
    NonZeros lists;
    const auto find = [&](Size first_row, Size count) { lists.find(step, first_row, count); };
    for_panels(share, rows, parts_of(few_weights ? 24 : weights <= kSharedWeights ? 48 : 96, out.width), most, panels, find, [&](Size panel) {
        float* sums = scratch<float>(Slot::third, lists.count * step.panel);
        // A few pixels leave many rows of weights unread, so those are not fetched ahead.
        const Size lines = lists.count < 8 ? 0 : parts_of(size, lists.count * kWidestVector);
        const Size end = smaller(step.panel, out.channels - panel * step.panel);
        for (Size within = 0; within < end; within += kSparseVectors * W) {
            const Size first = panel * step.panel + within, filters = smaller(end - within, kSparseVectors * W);
            for (Size i = 0; i < sweeps; ++i) {
                const float* own = step.weights + (panel * sweeps + i) * size;
                const bool wraps = i + 1 == sweeps && panel + 1 == panels;
                sweep({lists.pixels, lists.count, lists.starts(i / w.height) + i % w.height * w.dilation_y * x.width,
                       lists.values, lists.offsets, own + within, i ? sums : step.bias + first,
                       i ? parts_of(filters, W) * W : 0, sums, i + 1 == sweeps ? &finish : nullptr, first, filters,
                       wraps ? step.weights : own + size, lines});
            }
        }
    });
}
