// The vector loops of the search by sign codes. The scan looks up 4 bits of many rows with one byte
// shuffle, as FastScan does (André, Kermarrec and Le Scouarnec 2015).

typedef std::uint8_t Bytes __attribute__((vector_size(4 * W)));
typedef std::uint16_t Shorts __attribute__((vector_size(4 * W)));
typedef std::uint32_t Words __attribute__((vector_size(4 * W)));

ALSH_INLINE Bytes look_up(const std::uint8_t* table, Bytes places) {
#if defined(ALSH_AVX512)
    return Bytes(_mm512_shuffle_epi8(_mm512_broadcast_i32x4(load_as<__m128i>(table)), __m512i(places)));
#elif defined(ALSH_AVX2)
    return Bytes(_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(load_as<__m128i>(table)), __m256i(places)));
#elif defined(__aarch64__)
    return Bytes(vqtbl1q_u8(vld1q_u8(table), uint8x16_t(places)));
#else
    for (int i = 0; i < 4 * W; ++i) places[i] = table[places[i]];
    return places;
#endif
}

// A bit for each lane that is at least `least`.
ALSH_INLINE std::uint64_t lanes_from(Vec v, float least) {
#if defined(ALSH_AVX512)
    return _mm512_cmp_ps_mask(v, splat(least), _CMP_GE_OQ);
#elif defined(ALSH_AVX2)
    return _mm256_movemask_ps(Vec(v >= least));
#else
    const Lanes bits = (v >= least) & Lanes{1, 2, 4, 8};
    return bits[0] | bits[1] | bits[2] | bits[3];
#endif
}

ALSH_INLINE Vec first_of_pair(Words pairs) { return Vec(pairs << 16); }
ALSH_INLINE Vec second_of_pair(Words pairs) { return Vec(pairs & 0xFFFF0000u); }

// `centred` has zeros after its features, up to a multiple of 4. False if the result is not finite.
bool prepare_scan(const SignCodes& codes, const float* centred, ScanQuery& query) {
    const Size columns = codes.columns(), bits = codes.bits;
    float* mapped = query.mapped ? query.mapped : scratch<float>(Slot::table, columns);
    std::memset(mapped, 0, columns * sizeof(float));
    const Size half = parts_of(codes.features, 4) * 2;
    for (Size f = 0; f < half; f += 2) {  // two distant streams come from memory faster than one
        const std::uint32_t* map = codes.query_map + f / 2 * columns;
        const Vec x[] = {splat(centred[f]), splat(centred[f + 1]), splat(centred[half + f]), splat(centred[half + f + 1])};
        for (Size c = 0; c < columns; c += W) {
            __builtin_prefetch(map + c + 256), __builtin_prefetch(map + half / 2 * columns + c + 256);
            const Words a = load_as<Words>(map + c), b = load_as<Words>(map + half / 2 * columns + c);
            store(mapped + c, load(mapped + c) + x[0] * first_of_pair(a) + x[1] * second_of_pair(a) +
                                  x[2] * first_of_pair(b) + x[3] * second_of_pair(b));
        }
    }
    float widest = 1e-30f, total = 0;
    for (const float* y = mapped; y < mapped + columns; y += 4) {
        const float reach = std::abs(y[0]) + std::abs(y[1]) + std::abs(y[2]) + std::abs(y[3]);
        total += reach;
        if (y < mapped + bits && reach > widest) widest = reach;
    }
    if (!(total < 1e30f)) return false;
    std::memcpy(query.leading, mapped + bits, sizeof query.leading);
    query.step = widest / 31, query.base = -widest * (bits / 4);
    Vec signs[4][16 / W];
    for (int bit = 0; bit < 4; ++bit)
        for (int entry = 0; entry < 16; ++entry) signs[bit][entry / W][entry % W] = (entry >> bit & 1 ? 1 : -1) / query.step;
    std::int32_t* entries = scratch<std::int32_t>(Slot::zeros, 4 * bits);
    for (Size i = 0; i < bits; i += 4) {
        for (int v = 0; v < 16 / W; ++v) {
            Vec sum = splat(31.5f);
            for (int bit = 0; bit < 4; ++bit) sum += mapped[i + bit] * signs[bit][v];
            const Lanes rounded = __builtin_convertvector(sum, Lanes);
            std::memcpy(entries + 4 * i + v * W, &rounded, sizeof rounded);
        }
    }
    std::uint8_t* __restrict tables = query.tables;
    for (Size i = 0; i < 4 * bits; ++i) tables[i] = entries[i];
    return true;
}

constexpr Size kLinesToASum = 512;  // 1,024 entries of at most 62 fit in 16 bits
constexpr Size kScanAhead = 1024;   // bytes; the hardware's prefetching stops at each page's end
constexpr int kPartsOfABlock = 16 / W;

// The 4 * W rows of a block that start at `lane` in each of its four runs of 16.
struct BlockPart {
    const std::uint8_t* block;
    Size lane, place;
    float shift, base;
    const std::uint8_t* ahead;  // what to fetch meanwhile
};

template <int Queries>
ALSH_INLINE void write_estimates(const BlockPart& part, Size lines, const Words (&sums)[Queries][4], const ScanQuery* __restrict queries) {
    const auto& tail = *reinterpret_cast<const BlockTail*>(part.block + lines * kBlockRows);
    ALSH_UNROLL
    for (int run = 0; run < 4; run += 2) {
        Vec estimates[2][Queries];
        const Size row = 16 * run + part.lane;
        ALSH_UNROLL
        for (int i = 0; i < 2 * Queries; ++i) {
            const int r = i % 2, q = i / 2;
            const Vec product = __builtin_convertvector(Lanes(sums[q][run + r]), Vec) * queries[q].step + (queries[q].base + part.base);
            estimates[r][q] = load(tail.offsets + row + 16 * r) + (queries[q].shift + part.shift) + product * load(tail.scales + row + 16 * r);
        }
        ALSH_UNROLL
        for (int d = 0; d < kLeading; ++d) {
            ALSH_UNROLL
            for (int i = 0; i < 2 * Queries; ++i) {
                const Words pairs = load_as<Words>(tail.leading[d / 2] + row + i % 2 * 16);
                estimates[i % 2][i / 2] += queries[i / 2].leading[d] * (d % 2 ? second_of_pair(pairs) : first_of_pair(pairs));
            }
        }
        ALSH_UNROLL
        for (int i = 0; i < 2 * Queries; ++i) store(queries[i / 2].estimates + part.place + row + i % 2 * 16, estimates[i % 2][i / 2]);
    }
}

template <int Queries, int Parts>
ALSH_INLINE void scan_together(const BlockPart (&parts)[Parts], Size lines, const ScanQuery* queries) {
    Words sums[Parts][Queries][4] = {};
    Size first = 0;
    do {
        Shorts both[Parts][Queries] = {}, odd[Parts][Queries] = {};
        for (Size line = first, last = smaller(lines, first + kLinesToASum); line < last; line += 2) {
            ALSH_UNROLL
            for (int p = 0; p < Parts; ++p) {
                const std::uint8_t* from = parts[p].block + line * kBlockRows + 4 * parts[p].lane;
                const std::uint8_t* ahead = parts[p].ahead + line * kBlockRows;
                if (parts[p].lane == 0) __builtin_prefetch(ahead), __builtin_prefetch(ahead + kBlockRows);
                const Bytes a = load_as<Bytes>(from), b = load_as<Bytes>(from + kBlockRows);
                const Bytes fours[] = {a & 15, Bytes(Shorts(a) >> 4) & 15, b & 15, Bytes(Shorts(b) >> 4) & 15};
                ALSH_UNROLL
                for (int q = 0; q < Queries; ++q) {
                    const std::uint8_t* t = queries[q].tables + 32 * line;
                    const Shorts sum = Shorts(look_up(t, fours[0]) + look_up(t + 16, fours[1]) + look_up(t + 32, fours[2]) +
                                              look_up(t + 48, fours[3]));
                    both[p][q] += sum, odd[p][q] += sum >> 8;
                }
            }
        }
        ALSH_UNROLL
        for (int i = 0; i < Parts * Queries; ++i) {
            const Shorts high = odd[i / Queries][i % Queries], low = both[i / Queries][i % Queries] - (high << 8);
            Words* runs = sums[i / Queries][i % Queries];
            const Words added[] = {Words(low) & 0xFFFF, Words(high) & 0xFFFF, Words(low) >> 16, Words(high) >> 16};
            for (int run = 0; run < 4; ++run) runs[run] = first ? runs[run] + added[run] : added[run];
        }
    } while ((first += kLinesToASum) < lines);
    for (int p = 0; p < Parts; ++p)
        for (Size i = 0; parts[p].lane == 0 && i < Size(sizeof(BlockTail)); i += 64)
            __builtin_prefetch(parts[p].ahead + lines * kBlockRows + i);
    for (int p = 0; p < Parts; ++p) write_estimates<Queries>(parts[p], lines, sums[p], queries);
}

// `Parts` parts of blocks that lie `apart` blocks from each other, starting with part `start` of `block`.
template <int Queries, int Parts>
ALSH_INLINE void scan_parts(const SignCodes& codes, Size block, Size start, Size apart, const ScanQuery* queries, Size place) {
    BlockPart parts[Parts];
    for (int p = 0; p < Parts; ++p) {
        const Size further = p / kPartsOfABlock * apart;
        const std::uint8_t* from = codes.blocks + (block + further) * codes.block_bytes();
        parts[p] = {from, (start + p % kPartsOfABlock) * W, place + further * kBlockRows, 0, 0, from + kScanAhead};
    }
    scan_together<Queries>(parts, codes.bits / 8, queries);
}

// One query leaves registers for several distant blocks, and so for several streams from memory.
template <int Queries = kQueriesToAPass>
void scan_blocks(const SignCodes& codes, Size first, Size last, const ScanQuery* queries, Size count, Size place) {
    if constexpr (Queries > 1)
        if (count < Queries) return scan_blocks<Queries - 1>(codes, first, last, queries, count, place);
    constexpr int kParts = 4 / Queries, kStreams = kParts / kPartsOfABlock;
    Size block = 0;
    if constexpr (kStreams > 1) {
        const Size apart = (last - first) / kStreams;
        for (; block < apart; ++block) scan_parts<Queries, kParts>(codes, first + block, 0, apart, queries, place + block * kBlockRows);
        block = apart * kStreams;
    }
    constexpr int kTogether = kStreams ? kPartsOfABlock : kParts;
    for (; first + block < last; ++block)
        for (int part = 0; part < kPartsOfABlock; part += kTogether)
            scan_parts<Queries, kTogether>(codes, first + block, part, 0, queries, place + block * kBlockRows);
}

// The blocks lie anywhere, so each fetches the one that will take its place.
template <int Streams = 4 / kPartsOfABlock>
void scan_listed(const SignCodes& codes, const ListedBlock* listed, Size count, const ScanQuery& query) {
    const auto address = [&](Size i) { return codes.blocks + listed[smaller(i, count - 1)].block * codes.block_bytes(); };
    Size first = 0;
    for (; first + Streams <= count; first += Streams) {
        BlockPart parts[Streams * kPartsOfABlock];
        for (int p = 0; p < Streams * kPartsOfABlock; ++p) {
            const Size i = first + p / kPartsOfABlock;
            parts[p] = {address(i), p % kPartsOfABlock * W, i * kBlockRows, listed[i].shift, listed[i].base, address(i + Streams)};
        }
        scan_together<1>(parts, codes.bits / 8, &query);
    }
    if constexpr (Streams > 1) {
        ScanQuery rest = query;
        rest.estimates += first * kBlockRows;
        scan_listed<1>(codes, listed + first, count - first, rest);
    }
}

// The values that are at least `bar`. `count` is a multiple of 64.
Size gather_from(const float* values, Size count, float bar, Scored* found) {
    Size total = 0;
    for (Size first = 0; first < count; first += 64) {
        std::uint64_t passing = 0;
        ALSH_UNROLL
        for (int i = 0; i < 64; i += W) passing |= lanes_from(load(values + first + i), bar) << i;
        for (; passing; passing &= passing - 1) {
            const Size place = first + __builtin_ctzll(passing);
            found[total++] = {values[place], std::int32_t(place)};
        }
    }
    return total;
}

// Halfway in the order of all floats, which closes in on any value in 32 steps, however far the ends are.
ALSH_INLINE float middle_in_order(float low, float high) {
    const auto turned = [](std::int32_t bits) { return bits < 0 ? bits ^ INT32_MAX : bits; };
    const std::int32_t middle = turned((std::int64_t(turned(load_as<std::int32_t>(&low))) + turned(load_as<std::int32_t>(&high))) / 2);
    return load_as<float>(&middle);
}

// At least the `wanted` largest finite values, and seldom many more. `count` is a multiple of 64.
// The values are dealt into groups; a bar that `wanted` groups' maxima pass is passed by that many values.
Size gather_best(const float* values, Size count, Size wanted, Scored* found) {
    constexpr float kLowest = -3.4e38f;
    const Size groups = smaller(count, parts_of(4 * wanted, 64) * 64);
    float* maxima = scratch<float>(Slot::table, groups);
    std::memcpy(maxima, values, groups * sizeof(float));
    for (Size first = groups; first < count; first += groups) {
        for (Size i = 0, end = smaller(groups, count - first); i < end; i += W) {
            const Vec a = load(values + first + i), b = load(maxima + i);
            store(maxima + i, a > b ? a : b);
        }
    }
    Vec lows = splat(-kLowest), highs = splat(kLowest);
    for (Size i = 0; i < groups; i += W) {
        const Vec v = load(maxima + i);
        lows = (v < lows) & (v > kLowest) ? v : lows, highs = v > highs ? v : highs;
    }
    float low = lows[0], high = highs[0], bar = kLowest;
    for (int i = 1; i < W; ++i) low = lows[i] < low ? lows[i] : low, high = highs[i] > high ? highs[i] : high;
    for (int round = 0; round < 40; ++round) {
        const float middle = round < 10 ? low / 2 + high / 2 : middle_in_order(low, high);
        Lanes passing = {};
        for (Size i = 0; i < groups; i += W) passing -= load(maxima + i) >= middle;
        const Size passed = lane_sum(__builtin_convertvector(passing, Vec));
        passed < wanted ? high = middle : bar = low = middle;
        if (passed >= wanted && passed <= wanted + wanted / 16) break;
    }
    return gather_from(values, count, bar, found);
}

// Moves the `wanted` best to the front, in no order. It has few branches, which would be guessed wrongly.
void select_best(Scored* items, Size count, Size wanted) {
    for (Size first = 0, last = count; first < wanted && wanted < last;) {
        const Scored pivot = items[first + (last - first) / 2];
        items[first + (last - first) / 2] = items[last - 1];
        Size ahead = first;
        for (Size i = first; i < last - 1; ++i) {
            const Scored item = items[i];
            items[i] = items[ahead], items[ahead] = item;
            ahead += (item.score > pivot.score) | ((item.score == pivot.score) & (item.place < pivot.place));
        }
        items[last - 1] = items[ahead], items[ahead] = pivot;
        ahead < wanted ? first = ahead + 1 : last = ahead;
    }
}

// Four rows at a time, so that their fetches overlap. A distance is squared and negated.
template <bool ByDistance>
ALSH_INLINE void score_rows_by(const float* query, const float* rows, Size features, Scored* items, Size count) {
    for (Size first = 0; first < count; first += 4) {
        const float *row[4], *next[4];
        for (int r = 0; r < 4; ++r) {
            row[r] = rows + items[smaller(first + r, count - 1)].place * features;
            next[r] = rows + items[smaller(first + r + 4, count - 1)].place * features;
        }
        Vec sums[4] = {};
        for (Size f = 0; f < features; f += W) {
            const Vec x = load_up_to(query + f, features - f);
            ALSH_UNROLL
            for (int r = 0; r < 4; ++r) {
                __builtin_prefetch(next[r] + f);
                const Vec y = load_up_to(row[r] + f, features - f);
                sums[r] += ByDistance ? (x - y) * (y - x) : x * y;
            }
        }
        for (int r = 0; r < 4 && first + r < count; ++r) items[first + r].score = lane_sum(sums[r]);
    }
}

void score_rows(const float* query, const float* rows, Size features, bool by_distance, Scored* items, Size count) {
    by_distance ? score_rows_by<true>(query, rows, features, items, count) : score_rows_by<false>(query, rows, features, items, count);
}

void cap_values(const float* from, float* to, Size count, float most) {
    for (Size i = 0; i < count; i += W) {
        const Vec v = load(from + i);
        store_up_to(to + i, v > most ? splat(most) : v, count - i);
    }
}

#include "hashing/encode.hpp"

constexpr ScanKernels scan_kernels() {
    ScanKernels kernels{};
    kernels.prepare = prepare_scan, kernels.scan = scan_blocks<>, kernels.gather_best = gather_best;
    kernels.score = score_rows, kernels.cap = cap_values;
    kernels.scan_listed = scan_listed<>, kernels.gather_from = gather_from, kernels.select = select_best;
    kernels.encoding = {encode_residual, choose_two_buckets};
    return kernels;
}
