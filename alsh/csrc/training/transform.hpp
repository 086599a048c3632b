// Winograd's transforms for any matrix, and their transposes, which is all that training needs.

// to[o] = the sum over i of matrix[i][o] * from[i], or that added to it. Null rows of `to` are skipped.
template <int Outputs = kMostPoints>
void mix_rows(const float* const* from, Size inputs, float* const* to, Size outputs, const float* matrix,
              Size channels, bool add) {
    if constexpr (Outputs > 1)
        if (outputs < Outputs) return mix_rows<Outputs - 1>(from, inputs, to, outputs, matrix, channels, add);
    for (Size c = 0; c < channels; c += W) {
        Vec sums[Outputs] = {};
        for (Size i = 0; i < inputs; ++i) {
            const Vec row = load_up_to(from[i] + c, channels - c);
            ALSH_UNROLL
            for (int o = 0; o < Outputs; ++o) sums[o] += row * matrix[i * Outputs + o];
        }
        ALSH_UNROLL
        for (int o = 0; o < Outputs; ++o) {
            if (to[o] && add) sums[o] += load_up_to(to[o] + c, channels - c);
            if (to[o]) store_up_to(to[o] + c, sums[o], channels - c);
        }
    }
}

void transform_tiles(const TileTransform& t, Size image) {
    const Size channels = t.images.channels, tiles = t.images.count * t.across * t.across;
    const Size inputs = t.to_points ? t.side : t.points, outputs = t.to_points ? t.points : t.side;
    float* work = scratch<float>(Slot::first, inputs * outputs * channels);
    float* outside = t.to_points ? zero_pixel(channels) : nullptr;
    for (Size tile = 0; tile < t.across * t.across; ++tile) {
        const auto pixel = [&](Size i, Size j) {
            const Size y = tile / t.across * t.step + i - t.padding, x = tile % t.across * t.step + j - t.padding;
            const bool inside = y >= 0 && y < t.images.height && x >= 0 && x < t.images.width;
            return inside ? t.images.pixel(image, y, x) : outside;
        };
        const auto point = [&](Size i, Size j) {
            return t.values + ((i * t.points + j) * tiles + image * t.across * t.across + tile) * channels;
        };
        float *from[kMostPoints], *to[kMostPoints];
        for (Size j = 0; j < inputs; ++j) {
            for (Size i = 0; i < inputs; ++i) from[i] = t.to_points ? pixel(i, j) : point(i, j);
            for (Size o = 0; o < outputs; ++o) to[o] = work + (o * inputs + j) * channels;
            mix_rows(from, inputs, to, outputs, t.matrix, channels, false);
        }
        for (Size i = 0; i < outputs; ++i) {
            for (Size j = 0; j < inputs; ++j) from[j] = work + (i * inputs + j) * channels;
            for (Size o = 0; o < outputs; ++o) to[o] = t.to_points ? point(i, o) : pixel(i, o);
            mix_rows(from, inputs, to, outputs, t.matrix, channels, !t.to_points && t.step < t.side);
        }
    }
}
