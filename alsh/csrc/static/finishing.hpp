// From a block of integer sums to a layer's outputs: scaled, added to, activated, and stored in each wanted type.

constexpr Size kItemPanels = 4;  // of filters, whose sums stay in L1 until they are finished

// The addresses of `count` pixels of a grid, from its pixel `first` on. A step of it is `down` or `across` of the view's.
template <class Value, class Address>
ALSH_INLINE void list_pixels(const ViewOf<Value>& view, Position at, Size count, Address* to, Size down = 1, Size across = 1) {
    const Size apart = across * view.pixel_stride;
    while (count > 0) {
        const Size some = smaller(count, at.width - at.x);
        Value* pixel = view.pixel(at.image, at.y * down, at.x * across);
        for (Size i = 0; i < some; ++i, pixel += apart) to[i] = pixel;
        to += some, count -= some, at.x += some - 1;
        at.advance();
    }
}

// Where the results of a block of pixels go. The table of a view that the step lacks is null.
class Outlets {
   public:
    Outlets(const Step& s, Size most) : step(s), finish(s.activation) {
        void** table = scratch<void*>(Slot::third, 5 * most);
        const auto next = [&](const auto& view) { return table += most, view.data ? table - most : nullptr; };
        floats = next(s.output), others = next(s.other), bytes = next(s.output_bytes);
        halves = next(s.output_halves), other_halves = next(s.other_halves);
        const float low = s.activation.low;
        only_bytes = !floats && !others && !halves && !other_halves && !finish.bends() &&
                     (low == -__builtin_inff() || (low == 0 && s.bytes.zero == 0));
    }

    void locate(Size first, Size count) {
        const Position at(step.output.height, step.output.width, first);
        rows = count;
        if (floats) list_pixels(step.output, at, count, floats);
        if (others) list_pixels(step.other, at, count, others);
        if (bytes) list_pixels(step.output_bytes, at, count, bytes);
        if (halves) list_pixels(step.output_halves, at, count, halves);
        if (other_halves) list_pixels(step.other_halves, at, count, other_halves);
    }

    // `sums` is (panels, pixels, kIntegerPanel), for the panels of one item.
    void write(const std::int32_t* sums, Size item) const {
        constexpr Size kFilters = kItemPanels * kIntegerPanel;
        const Size end = smaller((item + 1) * kFilters, step.output.channels);
        for (Size first = item * kFilters; first < end; first += 4 * W, sums += 4 * W * rows)
            only_bytes ? store_vectors<true>(sums, first, end - first) : store_vectors<false>(sums, first, end - first);
    }

   private:
    const Step& step;
    const Finish finish;
    void **floats, **others, **bytes, **halves, **other_halves;
    bool only_bytes;  // and the lowest byte is the activation's lower limit, if that has one
    Size rows = 0;

    template <bool OnlyBytes, int Vectors = 4>
    ALSH_INLINE void store_vectors(const std::int32_t* sums, Size first, Size filters) const {
        if constexpr (Vectors > 1)
            if (filters <= (Vectors - 1) * W) return store_vectors<OnlyBytes, Vectors - 1>(sums, first, filters);
        if (filters >= Vectors * W) store_rows<OnlyBytes, Vectors, true>(sums, first, Vectors * W);
        else store_rows<OnlyBytes, Vectors, false>(sums, first, filters);
    }

#define ALSH_EACH_VECTOR ALSH_UNROLL for (int v = 0; v < Vectors; ++v)

    // The filters' constants stay in the registers.
    template <bool OnlyBytes, int Vectors, bool Whole>
    __attribute__((noinline)) void store_rows(const std::int32_t* sums, Size first, Size count) const {
        const Size filters = Whole ? Vectors * W : count, pixels = rows;
        const auto lanes = [=](int v) { return v + 1 < Vectors ? W : filters - v * W; };
        void *const *const to_floats = floats, *const *const from_others = others, *const *const to_bytes = bytes;
        void *const *const to_halves = halves, *const *const from_halves = other_halves;
        const Vec low = finish.low, high = finish.high, zero = splat(step.bytes.zero);
        const Curve curve = finish.activation.curve;
        Vec scale[Vectors], bias[Vectors], byte_scale[Vectors], top[Vectors];
        ALSH_EACH_VECTOR {
            scale[v] = load(step.scale + first + v * W), bias[v] = load(step.bias + first + v * W);
            byte_scale[v] = to_bytes ? load_up_to(step.bytes.scales + first + v * W, lanes(v)) : Vec{};
            top[v] = OnlyBytes ? at_most(high * byte_scale[v] + zero, splat(255)) : splat(255);
        }
        for (Size r = 0; r < pixels; ++r, sums += kIntegerPanel) {
            Vec values[Vectors];
            ALSH_EACH_VECTOR values[v] =
                load_sums(sums + v * W / kIntegerPanel * pixels * kIntegerPanel + v * W % kIntegerPanel) * scale[v] + bias[v];
            if constexpr (!OnlyBytes) {
                if (from_others) {
                    const float* other = static_cast<float*>(from_others[r]) + first;
                    ALSH_EACH_VECTOR values[v] += load_up_to(other + v * W, lanes(v));
                    fetch_next_item<Vectors>(other);
                } else if (from_halves) {
                    const std::uint16_t* other = static_cast<std::uint16_t*>(from_halves[r]) + first;
                    ALSH_EACH_VECTOR values[v] += load_halves(other + v * W, lanes(v));
                    fetch_next_item<Vectors>(other);
                }
                if (__builtin_expect(curve == Curve::clamp, 1)) {
                    ALSH_EACH_VECTOR values[v] = clamped(values[v], low, high);
                } else if (__builtin_expect(curve == Curve::hardswish, 1)) {
                    ALSH_EACH_VECTOR values[v] = curve_at<Curve::hardswish>(values[v], 0);
                } else {
                    float spilled[Vectors * W];
                    ALSH_EACH_VECTOR store(spilled + v * W, values[v]);
                    finish.bend(spilled, Vectors * W);
                    ALSH_EACH_VECTOR values[v] = load(spilled + v * W);
                }
                if (to_floats) {
                    float* to = static_cast<float*>(to_floats[r]) + first;
                    ALSH_EACH_VECTOR store_up_to(to + v * W, values[v], lanes(v));
                    fetch_next_item<Vectors>(to);
                } else if (to_halves) {
                    std::uint16_t* to = static_cast<std::uint16_t*>(to_halves[r]) + first;
                    store_half_vectors(to, values, filters);
                    fetch_next_item<Vectors>(to);
                }
                if (!to_bytes) continue;
            }
            ALSH_EACH_VECTOR values[v] = at_most(values[v] * byte_scale[v] + zero, top[v]);
            store_byte_vectors(static_cast<std::uint8_t*>(to_bytes[r]) + first, values, filters);
        }
    }

#undef ALSH_EACH_VECTOR

    // A block's pixels are far apart, so the hardware does not foresee these lines.
    template <int Vectors, class Value>
    static ALSH_INLINE void fetch_next_item(const Value* at) {
        ALSH_UNROLL
        for (Size i = 0; i < Vectors * W; i += 64 / sizeof(Value)) __builtin_prefetch(at + kItemPanels * kIntegerPanel + i, 0, 2);
    }
};
