// The integer forms' bare sums, so that Python can compare them with its own before it trusts a form.
#include <vector>

#include "binding/functions.hpp"

namespace alsh {

// For each form that can run here, best first: whether it has a dot product.
PyObject* py_integer_forms(PyObject*, PyObject*) {
    PyObject* forms = PyDict_New();
    for (auto form = supported_integer_forms(); forms && *form; ++form)
        if (PyDict_SetItemString(forms, (*form)->name, (*form)->has_dot ? Py_True : Py_False) != 0) Py_CLEAR(forms);
    return forms;
}

PyObject* py_integer_sums(const Arguments& given) {
    const auto [inputs, shape] = given.array<const Word>("inputs", {kAny, kAny, kAny});  // rows, runs, words
    const Size rows = shape[0], run_count = shape[1], words = shape[2];
    const auto weights = given.array<const Word>("weights", {kAny, run_count, words, kIntegerPanel});
    const Size panels = weights.shape[0];
    std::vector<const std::uint8_t*> starts(rows);
    std::vector<Size> runs(run_count);
    for (Size i = 0; i < rows; ++i) starts[i] = reinterpret_cast<const std::uint8_t*>(inputs + i * run_count * words);
    for (Size i = 0; i < run_count; ++i) runs[i] = i * words * sizeof(Word);
    chosen_integer_form(given).sums({starts.data(), rows, 0, runs.data(), run_count, words,
                                     given.integer("span", 0, kLargestSetting), weights.data, panels,
                                     given.array<const std::int32_t>("totals", {panels, kIntegerPanel}).data,
                                     given.array<std::int32_t>("sums", {panels, rows, kIntegerPanel}).data, rows * kIntegerPanel});
    Py_RETURN_NONE;
}

PyObject* py_depthwise_sums(const Arguments& given) {
    const auto [input, shape] = given.array<const std::uint8_t>("input", {kAny, kAny, kIntegerPanel});
    const Size side = given.integer("side", 3, 7), stride = given.integer("stride", 1, 2);
    require(side % 2 && shape[0] >= side && shape[1] >= side, "side", "must be odd, and within the input");
    const Size height = (shape[0] - side) / stride + 1, width = (shape[1] - side) / stride + 1;
    chosen_integer_form(given).depthwise_sums({input, shape[1] * kIntegerPanel, kIntegerPanel, side, stride, height, width,
                                               given.array<const Word>("weights", {side, divide_up(side, 4), kIntegerPanel}).data, 1,
                                               given.array<const std::int32_t>("totals", {kIntegerPanel}).data,
                                               given.array<std::int32_t>("sums", {height, width, kIntegerPanel}).data});
    Py_RETURN_NONE;
}

static const Offered offered{
    {"integer_forms", py_integer_forms, METH_NOARGS, nullptr},
    method<py_integer_sums>("integer_sums"),
    method<py_depthwise_sums>("depthwise_sums"),
};

}  // namespace alsh
