// What the module's functions share: choosing a form, reading a window, and dropping the GIL.
#pragma once

#include "arrays.hpp"

namespace alsh {

inline const Kernels& kernels_named(const char* name) {
    for (auto kernels = supported_kernels(); *kernels; ++kernels)
        if (std::strcmp((*kernels)->name, name) == 0) return **kernels;
    throw std::invalid_argument(std::string("this CPU cannot run the form ") + name);
}

template <class Work>
PyObject* without_gil(int threads, const Work& work) {
    require(threads >= 1 && threads <= 4096, "threads", "must be from 1 to 4096");
    PyThreadState* state = PyEval_SaveThread();
    bool done = false;
    try {
        done = work();
    } catch (const std::bad_alloc&) {  // raised below, once the GIL is back
    }
    PyEval_RestoreThread(state);
    if (!done) throw std::bad_alloc();
    Py_RETURN_NONE;
}

inline Window window_from(PyObject* tuple) {
    Window w;
    const bool parsed =
        PyTuple_Check(tuple) &&
        PyArg_ParseTuple(tuple, "nnnnnnnn", &w.height, &w.width, &w.stride_y, &w.stride_x,
                         &w.dilation_y, &w.dilation_x, &w.pad_top, &w.pad_left);
    require(parsed, "window", "must be a tuple of eight integers");
    for (Size value : {w.height, w.width, w.stride_y, w.stride_x, w.dilation_y, w.dilation_x,
                       w.pad_top + 1, w.pad_left + 1})
        require(value >= 1 && value <= kLargestSetting, "window", "holds a value out of range");
    return w;
}

// In program_binding.cpp.
PyObject* py_compile(PyObject* args);
PyObject* py_run(PyObject* args);
PyObject* py_convolve_active(PyObject* args);

}  // namespace alsh
