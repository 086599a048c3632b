// Dense convolution for any kernel, stride, dilation and groups, on an input that is padded already.

constexpr Size kDirectInputs = 48 * 1024;  // floats that a block of pixels reads; they stay in L2

void direct_pixels(const Step& step, Share share) {
    const View &x = step.input, &out = step.output;
    const Window& w = step.window;
    const Size channels = x.channels / step.groups, filters = out.channels / step.groups;
    const Size per_group = parts_of(filters, step.panel), panels = step.groups * per_group;
    const Size depth = w.height * w.width * channels, pixels = out.count * out.height * out.width;
    // A kernel row is often one run in memory, which keeps the loop long even with 3 channels.
    const Size taps = w.dilation_x * x.pixel_stride == channels ? w.width : 1;
    const Size run_count = w.height * w.width / taps;
    Size* runs = scratch<Size>(Slot::first, run_count);
    for (Size i = 0; i < run_count; ++i)
        runs[i] = i * taps / w.width * w.dilation_y * x.row_stride + i * taps % w.width * w.dilation_x * x.pixel_stride;
    // Few weights stay in the cache, so blocks can be small enough for their outputs to stay too.
    const bool few_weights = depth * out.channels <= kDirectInputs;
    const Size most = few_weights ? 48 : greater(96, smaller(768, kDirectInputs / x.channels));
    float** table = scratch<float*>(Slot::table, 3 * most);
    const Finish finish(step.activation);
    Size rows = 0;
    const auto locate = [&](Size first, Size count) {
        Position at(out.height, out.width, first);
        for (rows = 0; rows < count; ++rows, at.advance()) {
            table[rows] = x.pixel(at.image, at.y * w.stride_y, at.x * w.stride_x);
            table[most + rows] = out.pixel(at.image, at.y, at.x);
            if (step.other.data) table[2 * most + rows] = step.other.pixel(at.image, at.y, at.x);
        }
    };
    for_panels(share, pixels, few_weights ? 12 : 48, most, panels, locate, [&](Size panel) {
        const Size group = panel / per_group, within = panel % per_group * step.panel, size = depth * step.panel;
        multiply_panel({table, table + most, step.other.data ? table + 2 * most : nullptr, group * channels,
                        group * filters + within, runs, run_count, taps * channels, step.weights + panel * size,
                        step.panel, smaller(step.panel, filters - within), step.bias + panel * step.panel, &finish,
                        step.weights + (panel + 1) % panels * size},
                       rows);
    });
}

// Only the rows under one row of pooling windows exist at a time, so they never leave the cache.
void direct_pooled(const Step& step, Share share) {
    const View &x = step.input, &out = step.output;
    const Window &w = step.window, &pool = step.pool;
    const Size height = (x.height - (w.height - 1) * w.dilation_y - 1) / w.stride_y + 1;
    const Size width = (x.width - (w.width - 1) * w.dilation_x - 1) / w.stride_x + 1;
    const Size row_size = width * out.channels;
    View band{scratch<float>(Slot::band, pool.height * row_size), 1, 0, width, out.channels, 0, row_size, out.channels, 1};
    Step some = step;
    Size held_image = -1;
    Span held{};
    for (Size turn = 0, row; (row = share.take(out.count * out.height, turn)) >= 0;) {
        const Size image = row / out.height, y = row % out.height;
        const Span down = window_span(y, pool.height, pool.stride_y, pool.pad_top, height);
        const Size kept = image == held_image && held.begin <= down.begin ? greater(0, smaller(held.end, down.end) - down.begin) : 0;
        if (kept) std::memmove(band.data, band.pixel(0, down.begin - held.begin, 0), kept * row_size * sizeof(float));
        some.input.data = x.pixel(image, (down.begin + kept) * w.stride_y, 0);
        some.output = band;
        some.output.data = band.pixel(0, kept, 0);
        some.output.height = down.end - down.begin - kept;
        if (some.output.height > 0) direct_pixels(some, {});
        max_pool_row(band, band.data, down.end - down.begin, pool, out, out.pixel(image, y, 0));
        held_image = image, held = down;
    }
}

void direct_step(const Step& step, Share share) {
    step.pool.height ? direct_pooled(step, share) : direct_pixels(step, share);
}
