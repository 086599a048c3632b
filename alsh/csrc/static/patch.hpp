// Convolution of only those pairs of patch and filter that hash tables choose.
//
// A band of output rows is hashed, and its input is copied into blocks of channels that fit in L1.
// Each filter then has a list of patches, and runs against eight at a time, with vectors along a
// kernel row. Products stay vectors until the last block, so each pair is summed across only once.

constexpr int kPatchesAtOnce = 8;
constexpr Size kBandInputs = 5 * 1024;  // floats of one block of one band

typedef std::int16_t Scores __attribute__((vector_size(2 * kWidestVector)));

struct PatchProducts {
    const float *inputs, *weights;
    Size rows, row_stride, run;  // of a patch
    bool is_first;
};

template <int Patches = kPatchesAtOnce>
ALSH_INLINE void patch_products(const PatchProducts& p, const std::int32_t* corners, Size count, float* products) {
    if constexpr (Patches > 1)
        if (count < Patches) return patch_products<Patches - 1>(p, corners, count, products);
    constexpr int kChains = Patches <= 4 ? 2 : 1;  // a few sums alone would wait for their own results
    Vec sums[Patches][kChains] = {};
    const float* inputs[Patches];
    ALSH_UNROLL
    for (int i = 0; i < Patches; ++i) {
        inputs[i] = p.inputs + corners[i];
        if (!p.is_first) sums[i][0] = load(products + i * W);
    }
    const float* weights = p.weights;
    for (Size row = 0; row < p.rows; ++row) {
        Size k = row * p.row_stride;
        for (const Size end = k + p.run; k < end; k += 2 * W, weights += 2 * W) {
            ALSH_UNROLL
            for (int half = 0; half < 2; ++half) {
                const Vec weight = in_register(load(weights + half * W));
                ALSH_UNROLL
                for (int i = 0; i < Patches; ++i) sums[i][half % kChains] += weight * load(inputs[i] + k + half * W);
            }
        }
    }
    ALSH_UNROLL
    for (int i = 0; i < Patches; ++i) store(products + i * W, kChains == 2 ? sums[i][0] + sums[i][kChains - 1] : sums[i][0]);
}

class PatchBand {
public:
    explicit PatchBand(const Step& step) : step_(step), w_(step.window), out_(step.output) {
        span_ = (w_.height - 1) * w_.dilation_y + 1;
        width_ = (out_.width - 1) * w_.stride_x + w_.width;
        blocks_ = parts_of(step.input.channels, step.block);
        const Size fitting = greater(1, (kBandInputs / (width_ * step.block) - span_) / w_.stride_y + 1);
        bands = parts_of(out_.height, greater(fitting, parts_of(48, out_.width)));
    }

    Size bands;  // of one image

    void prepare(Size item) {
        image_ = item / bands, top_ = out_.height * (item % bands) / bands;
        rows_ = out_.height * (item % bands + 1) / bands - top_;
        copy_inputs();
        hash();
    }

    void run(Size first, Size filters, const Finish& finish) const {
        const Size pixels = rows_ * out_.width, room = pixels + 1, run = w_.width * step_.block, size = w_.height * run;
        std::int32_t* corners = scratch<std::int32_t>(Slot::table, 2 * filters * room);
        std::int32_t* places = corners + filters * room;
        Size counts[kPatchPanel] = {}, pairs = 0;
        choose(first, filters, room, corners, places, counts);
        for (Size f = 0; f < filters; ++f) pairs += counts[f];
        float* const products = scratch<float>(Slot::third, pairs * W + 1);
        for (Size block = 0; block < blocks_; ++block) {
            const float* weights = step_.weights + (first * blocks_ + block * filters) * size;
            PatchProducts p{inputs_ + block * plane_, weights, w_.height, w_.dilation_y * width_ * step_.block, run, !block};
            float* to = products;
            for (Size f = 0; f < filters; to += counts[f++] * W, p.weights += size) {
                for (Size i = 0; i < size; i += kWidestVector) __builtin_prefetch(p.weights + 2 * size + i, 0, 2);
                for (Size i = 0; i < counts[f]; i += kPatchesAtOnce)
                    patch_products(p, corners + f * room + i, counts[f] - i, to + i * W);
            }
        }
        float* values = scratch<float>(Slot::gathered, pixels * kPatchPanel);
        std::memset(values, 0, pixels * kPatchPanel * sizeof(float));
        const float* from = products;
        for (Size f = 0; f < filters; ++f)
            for (Size i = 0; i < counts[f]; ++i, from += W)
                values[places[f * room + i] * kPatchPanel + f] = lane_sum(load(from)) + step_.bias[first + f];
        Position at(out_.height, out_.width, (image_ * out_.height + top_) * out_.width);
        for (Size i = 0; i < pixels; ++i, at.advance()) {
            float* to = out_.pixel(at.image, at.y, at.x) + first;
            for (Size f = 0; f < filters; f += W) store_up_to(to + f, finish.clamp(load(values + i * kPatchPanel + f)), filters - f);
            if (finish.bends()) finish.bend(to, filters);
        }
    }

private:
    const Step& step_;
    const Window& w_;
    const View& out_;
    Size span_, width_, blocks_, image_ = 0, top_ = 0, rows_ = 0, plane_ = 0;
    float* inputs_ = nullptr;         // (blocks, rows, width, block), with the padding
    std::int32_t* buckets_ = nullptr;  // for each key and table, where its scores start; -1 if not finite

    void copy_inputs() {
        const View& x = step_.input;
        const Size height = (rows_ - 1) * w_.stride_y + span_;
        plane_ = height * width_ * step_.block;
        inputs_ = scratch<float>(Slot::first, blocks_ * plane_);
        const float* zeros = zero_pixel(x.channels);
        for (Size i = 0; i < height * width_; ++i) {
            const float* from = pixel_or(x, image_, top_ * w_.stride_y - w_.pad_top + i / width_, i % width_ - w_.pad_left, zeros);
            for (Size block = 0, c = 0; block < blocks_; ++block)
                for (Size j = 0; j < step_.block; j += W, c += W)
                    store(inputs_ + block * plane_ + i * step_.block + j, c < x.channels ? load_up_to(from + c, x.channels - c) : Vec{});
        }
    }

    void hash() {
        const View& keys = step_.keys;
        const Tables& t = step_.tables;
        const Size first = top_ / t.shared, rows = (top_ + rows_ - 1) / t.shared + 1 - first;
        const Size stride = whole_vectors(keys.channels), entries = whole_vectors(out_.channels);
        buckets_ = scratch<std::int32_t>(Slot::second, rows * keys.width * stride);
        Lanes tables;
        for (int i = 0; i < W; ++i) tables[i] = i;
        for (Size i = 0; i < rows * keys.width; ++i) {
            const float* key = keys.pixel(image_, first + i / keys.width, i % keys.width);
            for (Size table = 0; table < keys.channels; table += W) {
                const Vec value = load_up_to(key + table, keys.channels - table);
                Lanes bucket = (tables + int(table)) * int(t.buckets);
                for (Size edge = 0; edge + 1 < t.buckets; ++edge)
                    bucket -= value > load_up_to(t.edges + edge * keys.channels + table, keys.channels - table);
                bucket = bucket * int(entries) | (value * 0 != 0);
                std::memcpy(buckets_ + i * stride + table, &bucket, sizeof bucket);
            }
        }
    }

    void choose(Size first, Size filters, Size room, std::int32_t* corners, std::int32_t* places, Size* counts) const {
        constexpr Size kVectors = kPatchPanel / kWidestVector;
        const View& keys = step_.keys;
        const Size shared = step_.tables.shared, stride = whole_vectors(keys.channels), vectors = parts_of(filters, kWidestVector);
        const std::int32_t* buckets = buckets_;
        for (Size key_y = top_ / shared; key_y * shared < top_ + rows_; ++key_y) {
            for (Size key_x = 0; key_x < keys.width; ++key_x, buckets += stride) {
                Scores sums[kVectors] = {};
                bool is_finite = true;
                for (Size table = 0; table < keys.channels && (is_finite = buckets[table] >= 0); ++table) {
                    ALSH_UNROLL
                    for (Size v = 0; v < kVectors; ++v) {
                        Scores some;
                        std::memcpy(&some, step_.tables.scores + buckets[table] + first + smaller(v, vectors - 1) * kWidestVector, sizeof some);
                        sums[v] += some;
                    }
                }
                std::int16_t scores[kPatchPanel];
                std::memcpy(scores, sums, sizeof scores);
                std::uint64_t chosen = 0;
                for (Size f = 0; f < kPatchPanel; f += 8) {
                    std::uint8_t passes[8];
                    for (int i = 0; i < 8; ++i) passes[i] = scores[f + i] >= 0;
                    std::uint64_t bytes;
                    std::memcpy(&bytes, passes, 8);
                    chosen |= bytes * 0x0102040810204080 >> 56 << f;  // a bit from each byte
                }
                chosen = (is_finite ? chosen : ~std::uint64_t()) & ~std::uint64_t() >> (kPatchPanel - filters);
                for (Size y = greater(key_y * shared, top_) - top_; y < smaller((key_y + 1) * shared - top_, rows_); ++y) {
                    for (Size x = key_x * shared; x < smaller((key_x + 1) * shared, out_.width); ++x) {
                        const std::int32_t corner = (y * w_.stride_y * width_ + x * w_.stride_x) * step_.block;
                        for (std::uint64_t left = chosen; left; left &= left - 1) {
                            const Size f = __builtin_ctzll(left), entry = f * room + counts[f]++;
                            corners[entry] = corner, places[entry] = y * out_.width + x;
                        }
                    }
                }
            }
        }
    }
};

void patch_step(const Step& step, Share share) {
    const Size filters = step.output.channels;
    const Finish finish(step.activation);
    PatchBand band(step);
    const auto prepare = [&](Size item, Size) { band.prepare(item); };
    for_panels(share, step.output.count * band.bands, 1, 1, parts_of(filters, kPatchPanel), prepare, [&](Size panel) {
        band.run(panel * kPatchPanel, smaller(kPatchPanel, filters - panel * kPatchPanel), finish);
    });
}
