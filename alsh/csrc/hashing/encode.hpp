// The vector loops of hashing/encoding.hpp.

void encode_residual(const BucketFrames& frames, Size bucket, const float* vector, const float* mapped, std::uint8_t* record) {
    const Size features = frames.features, bits = frames.bits;
    const float *centre = frames.centres + bucket * features, *towards = frames.towards + bucket * features;
    const float *from = frames.mapped_centres + bucket * (bits + kLeading), *exact_at = frames.mapped_exact_at + bucket * (bits + kLeading);
    Vec offsets = {}, squares = {}, sizes = {}, products = {};
    for (Size f = 0; f < features; f += W) {
        const Vec residual = load_up_to(vector + f, features - f) - load_up_to(centre + f, features - f);
        offsets += residual * (load_up_to(towards + f, features - f) - residual * (frames.by_distance ? 0.5f : 0.f));
    }
    for (Size first = 0; first < bits; first += 16) {
        std::uint64_t signs = 0;
        for (Size i = first; i < first + 16; i += W) {
            const Vec turned = load(mapped + i) - load(from + i), query = load(exact_at + i);
            squares += turned * turned, sizes += turned >= 0 ? turned : -turned, products += turned >= 0 ? query : -query;
            signs |= lanes_from(turned, 0) << (i - first);
        }
        *record++ = signs & 255, *record++ = signs >> 8;
    }
    const float size = lane_sum(sizes), scale = size > 0 ? lane_sum(squares) / size : 0;
    float numbers[] = {scale, lane_sum(offsets) - scale * lane_sum(products)};
    std::uint16_t leading[kLeading];
    for (Size d = 0; d < kLeading; ++d) {
        const float value = mapped[bits + d] - from[bits + d];
        const std::uint32_t rounded = (load_as<std::uint32_t>(&value) + 0x8000) & 0xFFFF0000u;
        leading[d] = rounded >> 16, numbers[1] -= load_as<float>(&rounded) * exact_at[bits + d];
    }
    if (!(__builtin_fabsf(numbers[1]) < 1e38f))  // too large to estimate, so it is always scored
        numbers[0] = 0, numbers[1] = 1e38f, std::memset(leading, 0, sizeof leading);
    std::memcpy(record, leading, sizeof leading), std::memcpy(record + sizeof leading, numbers, sizeof numbers);
}

ALSH_INLINE Size place_of_largest(const float* values, Size count) {
    Vec highs = splat(-__builtin_inff());
    Lanes places = {};
    Size i = 0, best = 0;
    for (; i + W <= count; i += W) {
        const Vec v = load(values + i);
        places = v > highs ? Lanes{} + int(i) : places, highs = v > highs ? v : highs;
    }
    for (int lane = 0; i && lane < W; ++lane) best = highs[lane] > values[best] ? places[lane] + lane : best;
    for (; i < count; ++i) best = values[i] > values[best] ? i : best;
    return best;
}

// The second bucket serves the queries that the first one misses. Those lie in the direction of the first
// residual, so the second should be short and also square to it (SOAR: Sun et al. 2023, with a lambda of 2).
void choose_two_buckets(const Centroids& of, const float* vector, float* closeness, std::int32_t* homes) {
    const Size first = place_of_largest(closeness, of.count);
    Vec squares = {};
    for (Size f = 0; f < of.features; f += W) {
        const Vec residual = load_up_to(vector + f, of.features - f) - load_up_to(of.centroids + first * of.features + f, of.features - f);
        squares += residual * residual;
    }
    const float own = lane_sum(squares), weight = own > 1e-36f ? 1 / __builtin_sqrtf(own) : 0, nearest = closeness[first];
    const float* __restrict apart = of.apart + first * of.count;
    for (Size b = 0; b < of.count; ++b) {
        const float further = nearest - closeness[b], along = (own + further - apart[b]) * weight;
        closeness[b] = -further - along * along;
    }
    closeness[first] = -__builtin_inff();
    homes[0] = first, homes[1] = place_of_largest(closeness, of.count);
}
