// Maximum, mean and adaptive mean pooling.

struct Span {
    Size begin, end, padded;  // `padded` is its length with the padding, but without an overhang
};

ALSH_INLINE Span window_span(Size place, Size size, Size stride, Size pad, Size limit) {
    const Size begin = place * stride - pad, end = smaller(begin + size, limit + pad);
    return {greater(begin, 0), smaller(end, limit), end - begin};
}

ALSH_INLINE Span adaptive_span(Size place, Size places, Size limit) {
    const Size begin = place * limit / places, end = parts_of((place + 1) * limit, places);
    return {begin, end, end - begin};
}

template <bool Max, int Vectors>
ALSH_INLINE void pool_channels(const View& x, const float* corner, Size rows, Size columns, float scale,
                               float* to, Size last) {
    Vec results[Vectors];
    ALSH_UNROLL
    for (int v = 0; v < Vectors; ++v) results[v] = splat(Max ? -__builtin_inff() : 0);
    for (Size i = 0; i < rows; ++i) {
        for (Size j = 0; j < columns; ++j) {
            const float* from = corner + i * x.row_stride + j * x.pixel_stride;
            ALSH_UNROLL
            for (int v = 0; v < Vectors; ++v) {
                const Vec value = load_up_to(from + v * W, last);
                results[v] = Max ? larger(results[v], value) : results[v] + value;
            }
        }
    }
    ALSH_UNROLL
    for (int v = 0; v < Vectors; ++v) store_up_to(to + v * W, Max ? results[v] : results[v] * scale, last);
}

template <bool Max>
ALSH_INLINE void pool_pixel(const View& x, const float* corner, Size rows, Size columns, float scale, float* to) {
    Size c = 0;
    for (; c + 4 * W <= x.channels; c += 4 * W) pool_channels<Max, 4>(x, corner + c, rows, columns, scale, to + c, W);
    for (; c < x.channels; c += W) pool_channels<Max, 1>(x, corner + c, rows, columns, scale, to + c, x.channels - c);
}

// One output row, from `rows` input rows that start at `top`.
void max_pool_row(const View& x, const float* top, Size rows, const Window& w, const View& out, float* to) {
    for (Size column = 0; column < out.width; ++column) {
        const Span across = window_span(column, w.width, w.stride_x, w.pad_left, x.width);
        pool_pixel<true>(x, top + across.begin * x.pixel_stride, rows, across.end - across.begin, 1,
                         to + column * out.pixel_stride);
    }
}

void max_pool_step(const Step& step, Share share) {
    const View &x = step.input, &out = step.output;
    const Window& w = step.window;
    for (Size turn = 0, row; (row = share.take(out.count * out.height, turn)) >= 0;) {
        const Size image = row / out.height, y = row % out.height;
        const Span down = window_span(y, w.height, w.stride_y, w.pad_top, x.height);
        max_pool_row(x, x.pixel(image, down.begin, 0), down.end - down.begin, w, out, out.pixel(image, y, 0));
    }
}

void mean_pool_step(const Step& step, Share share) {
    const View& out = step.output;
    const Window& w = step.window;
    const bool adaptive = step.kind == Kind::adaptive_pool;
    const Size groups = parts_of(out.channels, 4 * W);  // of channels, so that one pixel can be shared
    for_ranges(share, out.count * out.height * out.width * groups, [&](Size begin, Size end) {
        View x = step.input;
        Position at(out.height, out.width, begin / groups);
        for (Size item = begin, group = begin % groups; item < end; group = 0, at.advance()) {
            const Span down = adaptive ? adaptive_span(at.y, out.height, x.height)
                                       : window_span(at.y, w.height, w.stride_y, w.pad_top, x.height);
            const Span across = adaptive ? adaptive_span(at.x, out.width, x.width)
                                         : window_span(at.x, w.width, w.stride_x, w.pad_left, x.width);
            const Size rows = down.end - down.begin, columns = across.end - across.begin;
            const float scale = 1.f / (step.counts_padding ? down.padded * across.padded : rows * columns);
            const Size count = smaller(groups - group, end - item), first = group * 4 * W;
            x.channels = smaller(count * 4 * W, out.channels - first);
            pool_pixel<false>(x, x.pixel(at.image, down.begin, across.begin) + first, rows, columns, scale,
                              out.pixel(at.image, at.y, at.x) + first);
            item += count;
        }
    });
}
