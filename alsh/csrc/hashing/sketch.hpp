// A Representer Sketch's answer for one input. Integers below 2^53 are exact as doubles, which have
// the vector products that 64-bit integers lack.

typedef double Doubles __attribute__((vector_size(4 * W)));
typedef std::int32_t HalfLanes __attribute__((vector_size(2 * W)));

ALSH_INLINE Doubles modulo(Doubles x, double divisor, double inverse) {
    constexpr double kRounder = 0x1.8p52;
    const Doubles rest = x - ((x * inverse + kRounder) - kRounder) * divisor;
    return rest < 0 ? rest + divisor : rest;
}

// False, with no answer, if the input is not finite or a hash is too large to be exact.
bool query_sketch(const Sketch& s, const float* x, float* answer) {
    constexpr double kPrime = 2147483647;
    const Size rows = s.padded_rows;
    float* point = scratch<float>(Slot::first, whole_vectors(s.dimension) + (s.bits + 1) * rows);
    auto* hashes = reinterpret_cast<std::int32_t*>(point + whole_vectors(s.dimension));
    std::int32_t* columns = hashes + s.bits * rows;
    float reach = 0;
    for (Size d = 0; d < s.dimension; ++d) {
        const float* row = s.projection + d * (s.features + 1);
        Vec sum = {};
        for (Size f = 0; f < s.features; f += W) sum += load_up_to(x + f, s.features - f) * load_up_to(row + f, s.features - f);
        point[d] = lane_sum(sum) + row[s.features], reach += std::abs(point[d]);
    }
    if (!((reach * s.plane_scale / s.width + 2) * s.bits < 0x1p21f)) return false;
    for (Size bit = 0; bit < s.bits; ++bit) {
        for (Size r = 0; r < rows; r += W) {
            Vec sum = {};
            for (Size d = 0; d < s.dimension; ++d) sum += point[d] * load(s.planes + (bit * s.dimension + d) * rows + r);
            const Vec position = sum * s.plane_scale / s.width + load(s.offsets + bit * rows + r);
            const Lanes whole = __builtin_convertvector(position, Lanes);
            const Lanes floor = whole + (__builtin_convertvector(whole, Vec) > position);
            std::memcpy(hashes + bit * rows + r, &floor, sizeof floor);
        }
    }
    const double count = s.columns, inverse = 1 / count;
    for (Size r = 0; r < rows; r += W / 2) {
        Doubles mixed = load_as<Doubles>(s.salts + r);
        for (Size at = r; at < s.bits * rows; at += rows)
            mixed += __builtin_convertvector(load_as<HalfLanes>(hashes + at), Doubles) * load_as<Doubles>(s.multipliers + at);
        const HalfLanes column = __builtin_convertvector(modulo(modulo(mixed, kPrime, 1 / kPrime), count, inverse), HalfLanes);
        std::memcpy(columns + r, &column, sizeof column);
    }
    for (Size output = 0; output < s.outputs; ++output) {
        const auto counter = [&](Size r) { return s.counters[(r * s.columns + columns[r]) * s.outputs + output]; };
        float sums[4] = {};
        Size r = 0;
        for (; r + 4 <= s.rows; r += 4)
            for (int i = 0; i < 4; ++i) sums[i] += counter(r + i);
        for (; r < s.rows; ++r) sums[0] += counter(r);
        answer[output] = (sums[0] + sums[1] + sums[2] + sums[3]) / s.rows;
    }
    return true;
}
