// Programs from Python. `compile` checks every step once, so that `run` checks only its buffers.
#include <algorithm>
#include <vector>

#include "binding/capsules.hpp"
#include "binding/functions.hpp"
#include "binding/steps.hpp"

namespace alsh {
namespace {

constexpr Size kMostFloats = 10'000'000'000'000;

// Where one of a step's views starts. Buffers are known only when the program runs.
struct Place {
    std::size_t step;
    View Step::*floats;  // one of these two is null
    ByteView Step::*bytes;
    Size buffer, offset;
};

struct Program {
    static constexpr char kName[] = "compile";
    HeldBuffers constants;
    std::vector<Step> steps;
    std::vector<Place> places;
    std::vector<Size> sizes;  // the floats that each buffer must hold
    std::vector<bool> written;
};

// Returns the number of values from the view's start to its end.
template <class Value>
double read_shape(const Arguments& given, const char* name, ViewOf<Value>& v) {
    require(!v.count, name, "is given twice");
    double end = 1, elements = 1;
    const auto axis = [&](const char* size_name, Size& size, const char* stride_name, Size& stride) {
        size = given.integer(size_name, 1, INT32_MAX), stride = given.integer(stride_name, 0, kMostFloats);
        end += double(size - 1) * stride, elements *= size;
    };
    axis("images", v.count, "image_stride", v.image_stride);
    axis("height", v.height, "row_stride", v.row_stride);
    axis("width", v.width, "pixel_stride", v.pixel_stride);
    axis("channels", v.channels, "channel_stride", v.channel_stride);
    require(std::max(end, elements) < kMostFloats, name, "is too large");
    return end;
}

// Into the program's last step: into its `floats` or its `bytes`, where that is not null.
void read_view(const Arguments& step, const char* name, View Step::*floats, ByteView Step::*bytes, Program& program) {
    const Arguments given = step.group(name);
    const Size buffer = given.integer("buffer", 0, kLargestSetting), offset = given.integer("offset", 0, kMostFloats);
    const bool is_written = floats == &Step::output || bytes == &Step::output_bytes;
    Step& last = program.steps.back();
    Size end = 0;
    if (given.flag("is_bytes")) {
        require(bytes, name, "must be floats");
        end = divide_up(offset + Size(read_shape(given, name, last.*bytes)) + kSpareBytes, sizeof(float)), floats = nullptr;
    } else {
        require(floats, name, "must be bytes");
        end = offset + Size(read_shape(given, name, last.*floats)), bytes = nullptr;
    }
    const std::size_t buffers = std::max<std::size_t>(program.sizes.size(), buffer + 1);
    program.sizes.resize(buffers);
    program.written.resize(buffers);
    program.sizes[buffer] = std::max(program.sizes[buffer], end);
    if (is_written) program.written[buffer] = true;
    program.places.push_back({program.steps.size() - 1, floats, bytes, buffer, offset});
}

}  // namespace

PyObject* py_compile(const Arguments& given) {
    PyObject* steps = given.list("steps");
    auto program = std::make_unique<Program>();
    for (Size i = 0; i < PyList_Size(steps); ++i) {
        const Arguments step(PyList_GetItem(steps, i), "a step", program->constants);
        program->steps.emplace_back();
        read_view(step, "input", &Step::input, &Step::input_bytes, *program);
        read_view(step, "output", &Step::output, &Step::output_bytes, *program);
        if (step.has("output_bytes")) read_view(step, "output_bytes", nullptr, &Step::output_bytes, *program);
        if (step.has("other")) read_view(step, "other", &Step::other, nullptr, *program);
        if (step.has("keys")) read_view(step, "keys", &Step::keys, nullptr, *program);
        Step& last = program->steps.back();
        read_step(step, last);
        if (last.words) last.integer_sums = chosen_integer_form(step).sums;
    }
    return as_capsule(std::move(program));
}

PyObject* py_run(const Arguments& given) {
    const auto& program = from_capsule<Program>(given.object("program"), "program");
    PyObject* buffers = given.list("buffers");
    require(PyList_Size(buffers) >= Size(program.sizes.size()), "buffers", "are too few");
    HeldBuffers held;
    std::vector<float*> starts(program.sizes.size());
    for (std::size_t i = 0; i < starts.size(); ++i) {
        if (!program.sizes[i]) continue;
        const auto check = [&](const auto& array) {
            require(array.shape[0] >= program.sizes[i], "buffers", "hold one that is too small");
            return const_cast<float*>(array.data);
        };
        PyObject* buffer = PyList_GetItem(buffers, i);
        starts[i] = program.written[i] ? check(held.hold<float>(buffer, "buffers", {kAny}))
                                       : check(held.hold<const float>(buffer, "buffers", {kAny}));
    }
    std::vector<Step> steps = program.steps;
    for (const auto& [step, floats, bytes, buffer, offset] : program.places) {
        if (floats) (steps[step].*floats).data = starts[buffer] + offset;
        else (steps[step].*bytes).data = reinterpret_cast<std::uint8_t*>(starts[buffer]) + offset;
    }
    const Size count = steps.size();
    double* seconds = given.has("seconds") ? given.array<double>("seconds", {count}).data : nullptr;
    return without_gil(given, [&](const Form& form, int threads) { return run_steps(form, steps.data(), count, seconds, threads); });
}

}  // namespace alsh
