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

PyObject* py_first_wrong_kernel(const Arguments& given) {
    if (const char* name = first_wrong_kernel(chosen_form(given))) return PyUnicode_FromString(name);
    Py_RETURN_NONE;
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

const Offered offered{
    method<py_share_threads>("share_threads"),
    method<py_first_wrong_kernel>("first_wrong_kernel"),
    {"forms", py_forms, METH_NOARGS, nullptr},
};

PyModuleDef module = {PyModuleDef_HEAD_INIT, "_native", nullptr, 0, nullptr, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace alsh

PyMODINIT_FUNC PyInit__native() {
    alsh::module.m_methods = alsh::Offered::all().data();
    return PyModuleDef_Init(&alsh::module);
}
