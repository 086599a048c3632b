// Hashing and selection, from Python.
#include "binding/functions.hpp"

namespace alsh {

PyObject* py_select_calibrated(const Arguments& given) {
    const Images x = given.images<const float>("input");
    const auto scores = given.array<const float>("scores", {kAny, kAny, kAny});
    CalibratedTables t;
    t.scores = scores.data, t.tables = scores.shape[0], t.buckets = scores.shape[1], t.filters = scores.shape[2];
    require(t.buckets <= kLargestSetting, "scores", "has too many buckets");
    const auto planes = given.array<const float>("planes", {kAny, kAny, kAny, t.tables});
    require(planes.shape[1] == planes.shape[2], "planes", "must cover a square grid");
    t.planes = planes.data, t.all_channels = planes.shape[0], t.grid = planes.shape[1];
    t.offsets = given.array<const float>("offsets", {t.tables}).data;
    t.is_core = given.array<const bool>("is_core", {t.filters}).data;
    const IndexList channels = given.indices("channels", x.count, x.channels, t.all_channels);
    const auto chosen = given.array<std::int64_t>("chosen", {x.count, kAny});
    require(chosen.shape[1] <= t.filters, "chosen", "has more places than there are filters");
    return without_gil(given, [&](const Form& form, int threads) {
        return select_calibrated(form, x, channels, t, chosen.data, chosen.shape[1], threads);
    });
}

PyObject* py_count_votes(const Arguments& given) {
    const Images x = given.images<const float>("input");
    const Size repeats = given.integer("repeats", 1, x.count);
    const auto planes = given.array<const float>("planes", {kAny, kAny, kAny});
    SignTables t;
    t.planes = planes.data, t.taps = planes.shape[0], t.all_channels = planes.shape[1], t.stride = planes.shape[2];
    t.bits = given.integer("bits", 1, 16), t.neighbour_bits = given.flag("neighbour_bits");
    const auto counts = given.array<std::int64_t>("counts", {kAny, Size(1) << t.bits});
    t.tables = counts.shape[0];
    require(t.stride % kWidestVector == 0 && t.stride >= t.tables * t.bits, "planes",
            "needs a column for each bit, padded to a multiple of 16");
    const auto pixels = given.array<const std::int64_t>("pixels", {kAny, t.taps});
    const Size reach = (x.count - repeats + 1) * x.height * x.width;
    for (Size i = 0; i < pixels.shape[0] * t.taps; ++i)
        require(pixels.data[i] >= -1 && pixels.data[i] < reach, "pixels", "holds an index out of range");
    const IndexList channels = given.indices("channels", 1, x.channels, t.all_channels);
    return without_gil(given, [&](const Form& form, int threads) {
        return count_votes(form, x, channels, t, pixels.data, pixels.shape[0], repeats, counts.data, threads);
    });
}

PyObject* py_hadamard(const Arguments& given) {
    const auto x = given.array<const float>("input", {kAny, kAny});
    const Size rows = x.shape[0], size = x.shape[1];
    require(size >= kWidestVector && (size & (size - 1)) == 0, "input", "needs rows of 16, 32, 64, ... values");
    float* out = given.array<float>("output", {rows, size}).data;
    return without_gil(given, [&](const Form& form, int threads) { return hadamard(form, x.data, out, rows, size, threads); });
}

static const Offered offered{
    method<py_select_calibrated>("select_calibrated"),
    method<py_count_votes>("count_votes"),
    method<py_hadamard>("hadamard"),
};

}  // namespace alsh
