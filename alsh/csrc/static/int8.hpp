// Convolution of bytes, for any kernel, stride and dilation, on an input that is padded already.

constexpr Size kInt8Panels = 4;           // of an item, whose sums stay in L1
constexpr Size kInt8Inputs = 128 * 1024;  // bytes that a block of pixels reads; they stay in L2

// Where one pixel's results go. Any of them may be absent from the step.
struct Int8Pixel {
    float* output;
    const float* other;
    std::uint8_t* bytes;
};

// One panel's sums for all rows. Its filters' constants stay in the registers.
template <bool Whole, bool Adds, bool Floats, bool Bytes>
__attribute__((noinline)) void finish_panel(const Step& step, const Finish& finish, const Int8Pixel* pixels, Size rows,
                                            const std::int32_t* sums, Size first) {
    constexpr int kVectors = kIntegerPanel / W;
    const Size filters = Whole ? kIntegerPanel : step.output.channels - first;
    const Vec low = finish.low, high = finish.high, zero = splat(step.bytes.zero);
    Vec scale[kVectors], bias[kVectors], to_bytes[kVectors] = {};
    for (int v = 0; v < kVectors; ++v) {
        scale[v] = load(step.scale + first + v * W), bias[v] = load(step.bias + first + v * W);
        if (Bytes && v * W < filters) to_bytes[v] = load_up_to(step.bytes.scales + first + v * W, filters - v * W);
    }
    for (Size r = 0; r < rows; ++r, sums += kIntegerPanel) {
        const Int8Pixel pixel = pixels[r];
        ALSH_UNROLL
        for (int v = 0; v < kVectors; ++v) {
            const Size at = first + v * W, left = filters - v * W;
            if (left <= 0) break;
            Vec value = load_sums(sums + v * W) * scale[v] + bias[v];
            if (Adds) value += load_up_to(pixel.other + at, left);
            value = clamped(value, low, high);
            if (Floats) store_up_to(pixel.output + at, value, left);
            if (Bytes) store_bytes(pixel.bytes + at, value * to_bytes[v] + zero, left);
        }
        // These lines are far apart, so the hardware does not foresee them.
        if (Adds) __builtin_prefetch(pixel.other + first + kInt8Panels * kIntegerPanel, 0, 2);
        if (Floats) __builtin_prefetch(pixel.output + first + kInt8Panels * kIntegerPanel, 1, 2);
    }
    for (Size r = 0; Floats && finish.bends() && r < rows; ++r) finish.bend(pixels[r].output + first, filters);
}

template <bool Whole, bool Adds>
auto panel_finisher(const Step& step) {
    if (!step.output.data) return finish_panel<Whole, Adds, false, true>;
    return step.output_bytes.data ? finish_panel<Whole, Adds, true, true> : finish_panel<Whole, Adds, true, false>;
}

ALSH_INLINE const std::uint8_t* joined_runs(const std::uint8_t* from, const Size* runs, Size count, Size bytes, std::uint8_t* to) {
    for (Size run = 0; run < count; ++run)
        for (Size i = 0; i < bytes; i += kSpareBytes) std::memcpy(to + run * bytes + i, from + runs[run] + i, kSpareBytes);
    return to;
}

void int8_pixels(const Step& step, Share share) {
    const ByteView& x = step.input_bytes;
    const View& out = step.output;
    const Window& w = step.window;
    const Size taps = w.dilation_x == 1 ? w.width : 1, run_count = w.height * w.width / taps;
    const Size run_bytes = taps * x.channels, words = parts_of(run_count * run_bytes, sizeof(Word));
    const Size size = words * kIntegerPanel, panels = parts_of(out.channels, kIntegerPanel), start = 0;
    Size* runs = scratch<Size>(Slot::first, run_count);
    for (Size i = 0; i < run_count; ++i)
        runs[i] = i * taps / w.width * w.dilation_y * x.row_stride + i * taps % w.width * w.dilation_x * x.pixel_stride;
    // A run that ends within a span, as with a photo's three channels, is copied to join the next one.
    const bool gathers = run_count > 1 && run_bytes % (step.span * sizeof(Word));
    const Size patch_bytes = whole_vectors(run_count * run_bytes + kSpareBytes);
    // Few weights stay in the cache, so blocks can be small enough for their outputs to stay too.
    const bool few_weights = size * panels * Size(sizeof(Word)) <= kInt8Inputs;
    const Size most = few_weights ? 48 : greater(54, smaller(198, kInt8Inputs / x.channels));
    const auto inputs = scratch<const std::uint8_t*>(Slot::table, most);
    const auto pixels = scratch<Int8Pixel>(Slot::third, most);
    const auto sums = scratch<std::int32_t>(Slot::second, kInt8Panels * most * kIntegerPanel);
    const auto patches = gathers ? scratch<std::uint8_t>(Slot::gathered, most * patch_bytes) : nullptr;
    const Finish finish(step.activation);
    const auto finish_whole = step.other.data ? panel_finisher<true, true>(step) : panel_finisher<true, false>(step);
    const auto finish_last = step.other.data ? panel_finisher<false, true>(step) : panel_finisher<false, false>(step);
    Size rows = 0;
    const auto locate = [&](Size first, Size count) {
        Position at(out.height, out.width, first);
        for (rows = 0; rows < count; ++rows, at.advance()) {
            const auto place = [&](const auto& view) { return view.data ? view.pixel(at.image, at.y, at.x) : nullptr; };
            inputs[rows] = x.pixel(at.image, at.y * w.stride_y, at.x * w.stride_x);
            pixels[rows] = {place(out), place(step.other), place(step.output_bytes)};
            if (gathers) inputs[rows] = joined_runs(inputs[rows], runs, run_count, run_bytes, patches + rows * patch_bytes);
        }
    };
    const Size items = parts_of(panels, kInt8Panels);
    for_panels(share, out.count * out.height * out.width, few_weights ? 12 : 48, most, items, locate, [&](Size item) {
        const Size first = item * kInt8Panels, count = smaller(kInt8Panels, panels - first), stride = rows * kIntegerPanel;
        const Size pieces = gathers ? 1 : run_count;
        step.integer_sums({inputs, rows, 0, gathers ? &start : runs, pieces, words / pieces, step.span,
                           step.words + first * size, count, step.totals + first * kIntegerPanel, sums, stride});
        for (Size i = 0; i < count; ++i) {
            const Size filter = (first + i) * kIntegerPanel;
            (filter + kIntegerPanel <= out.channels ? finish_whole : finish_last)(step, finish, pixels, rows, sums + i * stride, filter);
        }
    });
}

void int8_step(const Step& step, Share share) {
    step.pool.height ? pooled_in_bands(step, share, &Step::input_bytes, int8_pixels) : int8_pixels(step, share);
}
