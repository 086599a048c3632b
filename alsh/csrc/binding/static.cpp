// Programs from Python. `compile` checks every step once, so that `run` checks only its buffers.
#include <algorithm>
#include <type_traits>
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
    void (*point)(Step&, float* buffer, Size offset);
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

// Into one of the views of the program's last step.
template <auto Member>
void read_view(const Arguments& given, const char* name, bool is_written, Program& program) {
    auto& view = program.steps.back().*Member;
    using Value = std::remove_pointer_t<decltype(view.data)>;
    const Size buffer = given.integer("buffer", 0, kLargestSetting), offset = given.integer("offset", 0, kMostFloats);
    const Size values = offset + Size(read_shape(given, name, view)) + (sizeof(Value) == 1 ? kSpareBytes : 0);
    const std::size_t buffers = std::max<std::size_t>(program.sizes.size(), buffer + 1);
    program.sizes.resize(buffers);
    program.written.resize(buffers);
    program.sizes[buffer] = std::max(program.sizes[buffer], divide_up(values * sizeof(Value), sizeof(float)));
    if (is_written) program.written[buffer] = true;
    const auto point = [](Step& step, float* start, Size place) { (step.*Member).data = reinterpret_cast<Value*>(start) + place; };
    program.places.push_back({program.steps.size() - 1, point, buffer, offset});
}

using ViewReader = void (*)(const Arguments&, const char*, bool, Program&);

// A step's views, each with a reader for every type of value that it may have.
constexpr struct {
    const char* name;
    bool is_written;
    ViewReader floats, halves, bytes;
} kViews[] = {
    {"input", false, read_view<&Step::input>, nullptr, read_view<&Step::input_bytes>},
    {"output", true, read_view<&Step::output>, read_view<&Step::output_halves>, read_view<&Step::output_bytes>},
    {"output_bytes", true, nullptr, nullptr, read_view<&Step::output_bytes>},
    {"other", false, read_view<&Step::other>, read_view<&Step::other_halves>, nullptr},
    {"keys", false, read_view<&Step::keys>, nullptr, nullptr},
};

void read_views(const Arguments& step, Program& program) {
    require(step.has("input"), "input", "is missing");
    for (const auto& view : kViews) {
        if (!step.has(view.name)) continue;
        const Arguments given = step.group(view.name);
        const bool is_halves = given.has("is_halves") && given.flag("is_halves");
        const ViewReader read = given.flag("is_bytes") ? view.bytes : is_halves ? view.halves : view.floats;
        require(read, view.name, view.floats ? "must be floats" : "must be bytes");
        read(given, view.name, view.is_written, program);
    }
}

}  // namespace

PyObject* py_compile(const Arguments& given) {
    PyObject* steps = given.list("steps");
    auto program = std::make_unique<Program>();
    for (Size i = 0; i < PyList_Size(steps); ++i) {
        const Arguments step(PyList_GetItem(steps, i), "a step", program->constants);
        program->steps.emplace_back();
        read_views(step, *program);
        Step& last = program->steps.back();
        read_step(step, last);
        if (last.words) last.integers = &chosen_integer_form(step);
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
    for (const auto& [step, point, buffer, offset] : program.places) point(steps[step], starts[buffer], offset);
    const Size count = steps.size();
    std::int64_t* tallies = given.has("tallies") ? given.array<std::int64_t>("tallies", {count}).data : nullptr;
    for (Size i = 0; tallies && i < count; ++i) steps[i].tally = tallies + i;
    double* seconds = given.has("seconds") ? given.array<double>("seconds", {count}).data : nullptr;
    return without_gil(given, [&](const Form& form, int threads) { return run_steps(form, steps.data(), count, seconds, threads); });
}

static const Offered offered{
    method<py_compile>("compile"),
    method<py_run>("run"),
};

}  // namespace alsh
