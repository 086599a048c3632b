// Resizes a frame of bytes with Pillow's arithmetic: across and then down, rounding to bytes after each.
#include <algorithm>
#include <vector>

#include "binding/functions.hpp"

namespace alsh {
namespace {

constexpr int kTapBits = 22;

// Output i is the sum of `taps` inputs from `starts[i]` on, each times its weight.
struct Axis {
    const std::int32_t *starts, *weights;
    Size outputs, taps;
};

Axis read_axis(const Arguments& given, Size inputs) {
    const auto [weights, shape] = given.array<const std::int32_t>("weights", {kAny, kAny});
    const Axis axis{given.array<const std::int32_t>("starts", {shape[0]}).data, weights, shape[0], shape[1]};
    for (Size i = 0; i < axis.outputs; ++i)
        require(axis.starts[i] >= (i ? axis.starts[i - 1] : 0) && axis.starts[i] + axis.taps <= inputs, "starts",
                "must rise, and stay within the frame");
    return axis;
}

// Sums are unsigned, so that no weights can make them undefined.
using Sum = std::uint32_t;
constexpr Sum kHalf = 1 << (kTapBits - 1);
std::uint8_t as_byte(Sum sum) { return std::clamp(std::int32_t(sum) >> kTapBits, 0, 255); }

// `Count` neighbouring channels of one row.
template <int Count>
void resize_across(const std::uint8_t* row, Size channels, const Axis& across, std::uint8_t* planes) {
    for (Size x = 0; x < across.outputs; ++x) {
        const std::uint8_t* pixel = row + across.starts[x] * channels;
        const std::int32_t* weights = across.weights + x * across.taps;
        Sum sums[Count];
        std::fill_n(sums, Count, kHalf);
        for (Size tap = 0; tap < across.taps; ++tap, pixel += channels)
            for (int c = 0; c < Count; ++c) sums[c] += pixel[c] * Sum(weights[tap]);
        for (int c = 0; c < Count; ++c) planes[c * across.outputs + x] = as_byte(sums[c]);
    }
}

// `table` has, for each channel, the float that each byte becomes.
PyObject* py_resample(const Arguments& given) {
    const auto frame = given.array<const std::uint8_t>("frame", {kAny, kAny, kAny});
    const Size width = frame.shape[1], channels = frame.shape[2];
    const Axis down = read_axis(given.group("down"), frame.shape[0]), across = read_axis(given.group("across"), width);
    const float* table = given.array<const float>("table", {channels, 256}).data;
    float* output = given.array<float>("output", {channels, down.outputs, across.outputs}).data;
    const Size length = channels * across.outputs;
    std::vector<std::uint8_t> ring(down.taps * length);  // the last rows, resized across
    std::vector<Sum> sums(length);
    PyThreadState* state = PyEval_SaveThread();
    for (Size y = 0, next = 0; y < down.outputs; ++y) {
        const Size first = down.starts[y];
        for (next = std::max(next, first); next < first + down.taps; ++next) {
            const std::uint8_t* row = frame.data + next * width * channels;
            std::uint8_t* planes = &ring[next % down.taps * length];
            if (channels == 3) resize_across<3>(row, 3, across, planes);
            else for (Size c = 0; c < channels; ++c) resize_across<1>(row + c, channels, across, planes + c * across.outputs);
        }
        std::fill(sums.begin(), sums.end(), kHalf);
        for (Size tap = 0; tap < down.taps; ++tap) {
            const std::uint8_t* row = &ring[(first + tap) % down.taps * length];
            const Sum weight = down.weights[y * down.taps + tap];
            for (Size i = 0; i < length; ++i) sums[i] += row[i] * weight;
        }
        for (Size c = 0; c < channels; ++c)
            for (Size x = 0; x < across.outputs; ++x)
                output[(c * down.outputs + y) * across.outputs + x] = table[c * 256 + as_byte(sums[c * across.outputs + x])];
    }
    PyEval_RestoreThread(state);
    Py_RETURN_NONE;
}

const Offered offered{method<py_resample>("resample")};

}  // namespace
}  // namespace alsh
