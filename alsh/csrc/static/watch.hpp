// Counts the values that lie outside a range, so that Python can tell when an integer layer clamps its input.

// NaN is outside every range.
Size count_outside(const float* values, Size count, float low, float high) {
    Lanes inside[4] = {};
    Size i = 0, found = 0;
    for (; i + 4 * W <= count; i += 4 * W) {
        ALSH_UNROLL
        for (int v = 0; v < 4; ++v) {
            const Vec value = load(values + i + v * W);
            inside[v] = clamped(value, splat(low), splat(high)) == value ? inside[v] + 1 : inside[v];
        }
    }
    for (int lane = 0; lane < W; ++lane) found += (inside[0] + inside[1] + inside[2] + inside[3])[lane];
    for (; i < count; ++i) found += values[i] >= low && values[i] <= high;
    return count - found;
}

Size count_outside(const std::uint8_t* values, Size count, std::uint8_t low, std::uint8_t high) {
    const std::uint8_t span = high - low;
    const auto offset = [=](Size i) { return std::uint8_t(values[i] - low); };
    std::uint8_t farthest = 0;  // far quicker to find than the count, which is nearly always 0
    for (Size i = 0; i < count; ++i) farthest = offset(i) > farthest ? offset(i) : farthest;
    std::uint32_t found = 0;
    for (Size i = 0; farthest > span && i < count; ++i) found += offset(i) > span;
    return found;
}

template <class Value>
Size count_outside(const ViewOf<Value>& x, Value low, Value high) {
    Size found = 0;
    for (Size image = 0; image < x.count; ++image)
        for (Size y = 0; y < x.height; ++y)
            for (Size column = 0, run = x.pixel_stride == x.channels ? x.width : 1; column < x.width; column += run)
                found += count_outside(x.pixel(image, y, column), run * x.channels, low, high);
    return found;
}

void watch_step(const Step& step, Share share) {
    if (!step.tally || share.thread) return;
    const Activation& limits = step.activation;
    *step.tally += step.input.data ? count_outside<float>(step.input, limits.low, limits.high)
                                   : count_outside<std::uint8_t>(step.input_bytes, limits.low, limits.high);
}
