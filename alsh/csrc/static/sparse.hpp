// Convolution that skips inputs that are zero.
//
// For each block of channels, the inputs that are not zero are listed pixel after pixel, each with
// the offset of its row of weights. One kernel row of one output pixel is then one run of that list.
// A sweep takes one block and one kernel row, whose weights fit in L1, over many output pixels.
//
// That loads a weight for each product, and loads are the limit. Neighbours have mostly the same
// zeros, so a `paired` step takes two output rows at once, and lists what is not zero in either.

constexpr Size kSparseSums = 28 * 1024;  // floats of partial sums, which stay in L2

struct SparsePixel {
    std::int32_t first, end;  // the input pixels under its top kernel row
    std::int32_t shift;       // makes their offsets relative to the kernel's left edge
    std::int32_t rows;        // of the output; 1 for a last row that has no partner
    float* output;
    const float* other;
};

struct Sweep {
    const SparsePixel* pixels;
    Size count;
    const std::int32_t* starts;  // for each input pixel, where its entries begin
    const float* values;
    Size apart;  // from a row's values to its partner's
    const std::int32_t* offsets;
    const float* weights;
    const float* bias;  // in the first sweep only
    float* sums;
    const Finish* finish;  // in the last sweep only
    Size first_filter, filters;
    Size output_row, other_row;  // strides
    const float* upcoming;       // the next sweep's weights
    Size upcoming_lines;         // to prefetch at each pixel
};

template <int Rows, int Vectors, bool Last>
__attribute__((noinline)) void sweep_pixels(const Sweep s) {
    const char* ahead = reinterpret_cast<const char*>(s.upcoming);
    float* partial = s.sums;
    const Size last = s.filters - (Vectors - 1) * W;
    for (const SparsePixel* pixel = s.pixels; pixel != s.pixels + s.count; ++pixel, partial += Rows * Vectors * W) {
        Vec sums[Rows][Vectors];
        ALSH_UNROLL
        for (int r = 0; r < Rows; ++r) {
            const float* from = s.bias ? s.bias : partial + r * Vectors * W;
            ALSH_UNROLL
            for (int v = 0; v < Vectors; ++v) sums[r][v] = load(from + v * W);
        }
        for (Size line = 0; line < s.upcoming_lines; ++line, ahead += 64) __builtin_prefetch(ahead, 0, 2);
        if constexpr (Last) {  // these lines are far apart, so the hardware does not foresee them
            ALSH_UNROLL
            for (int r = 0; r < Rows; ++r) {
                ALSH_UNROLL
                for (int i = 0; i < Vectors * W; i += kWidestVector) {
                    __builtin_prefetch(pixel[2].output + r * s.output_row + s.first_filter + i, 1, 3);
                    if (pixel->other) __builtin_prefetch(pixel[2].other + r * s.other_row + s.first_filter + i, 0, 3);
                }
            }
        }
        const Size shift = pixel->shift;
        const float* weights = s.weights - shift;
        for (Size i = s.starts[pixel->first], end = s.starts[pixel->end]; i < end; ++i) {
            const float* row = weights + s.offsets[i];
            asm("" : "+r"(row));  // an indexed address would split each instruction on Intel
            Vec values[Rows];
            ALSH_UNROLL
            for (int r = 0; r < Rows; ++r) values[r] = splat(s.values[r * s.apart + i]);
            ALSH_UNROLL
            for (int v = 0; v < Vectors; ++v) {
                const Vec weight = Rows > 1 ? in_register(load(row + v * W)) : load(row + v * W);
                ALSH_UNROLL
                for (int r = 0; r < Rows; ++r) sums[r][v] += values[r] * weight;
            }
        }
        ALSH_UNROLL
        for (int r = 0; r < Rows; ++r) {
            if constexpr (Last) {
                if (r && r == pixel->rows) break;
                float* to = pixel->output + r * s.output_row + s.first_filter;
                if (pixel->other) {
                    const float* other = pixel->other + r * s.other_row + s.first_filter;
                    ALSH_UNROLL
                    for (int v = 0; v < Vectors; ++v) sums[r][v] += load_up_to(other + v * W, v + 1 < Vectors ? W : last);
                }
                ALSH_UNROLL
                for (int v = 0; v < Vectors; ++v)
                    store_up_to(to + v * W, s.finish->clamp(sums[r][v]), v + 1 < Vectors ? W : last);
            } else {
                ALSH_UNROLL
                for (int v = 0; v < Vectors; ++v) store(partial + (r * Vectors + v) * W, sums[r][v]);
            }
        }
        for (Size r = 0; Last && s.finish->bends() && r < pixel->rows; ++r)
            s.finish->bend(pixel->output + r * s.output_row + s.first_filter, s.filters);
    }
}

template <int Rows>
constexpr int kSweepVectors = kAccumulators / Rows < kSparseVectors ? kAccumulators / Rows : kSparseVectors;

template <int Rows, int Vectors = kSweepVectors<Rows>>
void sweep(const Sweep& s) {
    if constexpr (Vectors > 1)
        if (s.filters <= (Vectors - 1) * W) return sweep<Rows, Vectors - 1>(s);
    s.finish ? sweep_pixels<Rows, Vectors, true>(s) : sweep_pixels<Rows, Vectors, false>(s);
}

// The lists for some groups of `Rows` output rows. Rows of padding are listed too, as rows of zeros.
template <int Rows>
class NonZeros {
public:
    const SparsePixel* pixels = nullptr;
    Size count = 0, apart = 0;
    const float* values = nullptr;
    const std::int32_t* offsets = nullptr;

    void find(const Step& step, Size first_group, Size groups) {
        const View &x = step.input, &out = step.output;
        const Window& w = step.window;
        const Size span = (w.height - 1) * w.dilation_y + 1, per_image = parts_of(out.height, Rows);
        const float** sources = scratch<const float*>(Slot::band, Rows * groups * span);
        SparsePixel* pixel = scratch<SparsePixel>(Slot::table, groups * out.width + 2);
        pixels = pixel, count = groups * out.width;
        Size listed = 0;
        for (Size group = first_group; group < first_group + groups; ++group) {
            const Size image = group / per_image, y = group % per_image * Rows, top = y * w.stride_y - w.pad_top;
            const Size fresh = group == first_group || y == 0 ? span : smaller(span, Rows * w.stride_y);
            for (Size row = top + span - fresh; row < top + span; ++row, ++listed)
                for (Size r = 0, source = row; r < Rows; ++r, source += w.stride_y)
                    sources[Rows * listed + r] = source >= 0 && source < x.height ? x.pixel(image, source, 0) : nullptr;
            for (Size column = 0; column < out.width; ++column, ++pixel) {
                const Size left = column * w.stride_x - w.pad_left, base = (listed - span) * x.width;
                pixel->first = base + smaller(greater(left, 0), x.width);
                pixel->end = base + smaller(greater(left + w.width, 0), x.width);
                pixel->shift = w.width > 1 ? left * step.block * step.panel : 0;
                pixel->rows = smaller(Rows, out.height - y);
                pixel->output = out.pixel(image, y, column);
                pixel->other = step.other.data ? step.other.pixel(image, y, column) : nullptr;
            }
        }
        pixel[0] = pixel[1] = pixel[-1];  // for prefetching
        places_ = listed * x.width + 1;
        list(step, sources, listed);
    }

    const std::int32_t* starts(Size block) const { return starts_ + block * places_; }

private:
    Size places_ = 0;
    std::int32_t* starts_ = nullptr;

    void list(const Step& step, const float* const* sources, Size rows) {
        const Size width = step.input.width, channels = step.input.channels, stride = step.input.pixel_stride;
        // Entries and their offsets advance together, so they must not share cache sets.
        const Size room = whole_vectors(places_ * channels + W) / 1024 * 1024 + 1024 + 320;
        float* found = scratch<float>(Slot::first, (Rows + 1) * room);
        std::int32_t* places = reinterpret_cast<std::int32_t*>(found + Rows * room);
        std::int32_t* start = starts_ = scratch<std::int32_t>(Slot::second, parts_of(channels, step.block) * places_);
        values = found, offsets = places, apart = room;
        const int panel = step.panel, per_pixel = step.window.width > 1 ? step.block * panel : 0;
        Lanes lanes;
        for (int i = 0; i < W; ++i) lanes[i] = i * panel;
        Size entries = 0;
        for (Size first = 0; first < channels; first += step.block) {
            const Size length = smaller(step.block, channels - first);
            for (const float* const* source = sources; source != sources + Rows * rows; source += Rows) {
                for (Size column = 0; column < width; ++column) {
                    *start++ = entries;
                    if (!source[0] && !source[Rows - 1]) continue;
                    Lanes at = lanes + int(column) * per_pixel;
                    for (Size c = 0, from = column * stride + first; c < length; c += W, at += W * panel) {
                        Vec some[Rows] = {};
                        for (int r = 0; r < Rows; ++r) {
                            if (Rows > 1 && !source[r]) continue;
                            __builtin_prefetch(source[r] + from + 4 * stride + c);
                            some[r] = load_up_to(source[r] + from + c, length - c);
                        }
                        entries += squeeze(some, at, found + entries, room, places + entries);
                    }
                }
            }
            *start++ = entries;
        }
    }
};

template <int Rows>
void sparse_step(const Step& step, Share share) {
    constexpr Size kWidth = kSweepVectors<Rows> * W;
    const View &x = step.input, &out = step.output;
    const Window& w = step.window;
    const Size panels = parts_of(out.channels, step.panel), groups = out.count * parts_of(out.height, Rows);
    const Size sweeps = parts_of(x.channels, step.block) * w.height, size = w.width * step.block * step.panel;
    const Size weights = sweeps * size * panels, group_pixels = Rows * out.width;
    // Reading the weights again costs little while they stay in L2, and short lists stay there too.
    const bool few_weights = weights <= kDirectInputs;
    const Size most = greater(1, (few_weights ? 128 : kSparseSums / (Rows * step.panel)) / group_pixels);
    const Size least = parts_of(few_weights ? 24 : weights <= kSharedWeights ? 48 : 96, group_pixels);
    const Finish finish(step.activation);
    NonZeros<Rows> lists;
    const auto find = [&](Size first, Size count) { lists.find(step, first, count); };
    for_panels(share, groups, least, most, panels, find, [&](Size panel) {
        float* sums = scratch<float>(Slot::third, Rows * lists.count * step.panel);
        // A few pixels leave many rows of weights unread, so those are not fetched ahead.
        const Size lines = lists.count < 8 ? 0 : parts_of(size, lists.count * kWidestVector);
        const Size end = smaller(step.panel, out.channels - panel * step.panel);
        for (Size within = 0; within < end; within += kWidth) {
            const Size first = panel * step.panel + within, filters = smaller(end - within, kWidth);
            for (Size i = 0; i < sweeps; ++i) {
                const float* own = step.weights + (panel * sweeps + i) * size;
                const bool wraps = i + 1 == sweeps && panel + 1 == panels;
                sweep<Rows>({lists.pixels, lists.count, lists.starts(i / w.height) + i % w.height * w.dilation_y * x.width,
                             lists.values, lists.apart, lists.offsets, own + within, i ? nullptr : step.bias + first,
                             sums, i + 1 == sweeps ? &finish : nullptr, first, filters, out.row_stride,
                             step.other.row_stride, wraps ? step.weights : own + size, lines});
            }
        }
    });
}
