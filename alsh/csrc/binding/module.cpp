// The Python module alsh._native, on the stable ABI. Its functions take keyword arguments only.
#include <dlfcn.h>

#include "binding/functions.hpp"
#include "common/parallel.hpp"

namespace alsh {
namespace {

// The vector width of each form that can run here, best first.
PyObject* py_forms(PyObject*, PyObject*) {
    PyObject* widths = PyDict_New();
    for (auto form = supported_forms(); widths && *form; ++form) {
        PyObject* width = PyLong_FromSsize_t((*form)->width);
        if (!width || PyDict_SetItemString(widths, (*form)->name, width) != 0) Py_CLEAR(widths);
        Py_XDECREF(width);
    }
    return widths;
}

// Takes the OpenMP runtime that a loaded `library` uses. False if it has none.
PyObject* py_share_threads(const Arguments& given) {
    void* library = dlopen(given.text("library"), RTLD_LAZY | RTLD_NOLOAD);
    const auto find = [&](auto& function, const char* name) {
        return (function = reinterpret_cast<std::remove_reference_t<decltype(function)>>(dlsym(library, name)));
    };
    OpenMp found;
    if (!(library && find(found.parallel, "GOMP_parallel") && find(found.barrier, "GOMP_barrier") &&
          find(found.thread, "omp_get_thread_num") && find(found.threads, "omp_get_num_threads")))
        Py_RETURN_FALSE;
    openmp = found;
    Py_RETURN_TRUE;
}

template <PyObject* (*Function)(const Arguments&)>
PyObject* checked(PyObject*, PyObject* positional, PyObject* named) {
    return raising([&] {
        HeldBuffers held;
        return Function({PyTuple_Size(positional) ? nullptr : named, "the call", held});
    });
}

template <PyObject* (*Function)(const Arguments&)>
PyMethodDef method(const char* name) {
    return {name, PyCFunction(reinterpret_cast<void (*)()>(checked<Function>)), METH_VARARGS | METH_KEYWORDS, nullptr};
}

PyMethodDef methods[] = {
    method<py_compile>("compile"),
    method<py_run>("run"),
    method<py_convolve>("convolve"),
    method<py_convolve_sparse>("convolve_sparse"),
    method<py_max_pool>("max_pool"),
    method<py_select_calibrated>("select_calibrated"),
    method<py_count_votes>("count_votes"),
    method<py_hadamard>("hadamard"),
    method<py_hold_signs>("hold_signs"),
    method<py_search_signs>("search_signs"),
    method<py_make_spinner>("make_spinner"),
    method<py_make_sketch>("make_sketch"),
    method<py_transform_tiles>("transform_tiles"),
    method<py_share_threads>("share_threads"),
    method<py_integer_sums>("integer_sums"),
    {"integer_forms", py_integer_forms, METH_NOARGS, nullptr},
    {"forms", py_forms, METH_NOARGS, nullptr},
    {nullptr, nullptr, 0, nullptr},
};

PyModuleDef module = {PyModuleDef_HEAD_INIT, "_native", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace alsh

PyMODINIT_FUNC PyInit__native() { return PyModuleDef_Init(&alsh::module); }
