// The functions of the Python module. Each checks its arguments, and then drops the GIL.
#pragma once

#include "binding/arguments.hpp"

namespace alsh {

// In static.cpp.
PyObject* py_compile(const Arguments&);
PyObject* py_run(const Arguments&);
// In dynamic.cpp.
PyObject* py_convolve(const Arguments&);
PyObject* py_convolve_sparse(const Arguments&);
PyObject* py_max_pool(const Arguments&);
// In integer.cpp.
PyObject* py_integer_forms(PyObject*, PyObject*);
PyObject* py_integer_sums(const Arguments&);
// In hashing.cpp.
PyObject* py_select_calibrated(const Arguments&);
PyObject* py_count_votes(const Arguments&);
PyObject* py_hadamard(const Arguments&);
// In signs.cpp.
PyObject* py_hold_signs(const Arguments&);
PyObject* py_search_signs(const Arguments&);
// In small_maps.cpp.
PyObject* py_make_spinner(const Arguments&);
PyObject* py_make_sketch(const Arguments&);
// In training.cpp.
PyObject* py_transform_tiles(const Arguments&);

inline const Form& chosen_form(const Arguments& given) {
    const char* name = given.text("form");
    for (auto form = supported_forms(); *form; ++form)
        if (!std::strcmp((*form)->name, name)) return **form;
    throw std::invalid_argument(std::string("this CPU cannot run the form ") + name);
}

inline const IntegerForm& chosen_integer_form(const Arguments& given) {
    const char* name = given.text("integer_form");
    for (auto form = supported_integer_forms(); *form; ++form)
        if (!std::strcmp((*form)->name, name)) return **form;
    throw std::invalid_argument(std::string("this CPU cannot run the integer form ") + name);
}

// Turns what `work` throws into Python's exceptions.
template <class Work>
PyObject* raising(const Work& work) {
    try {
        return work();
    } catch (const std::invalid_argument& error) {
        PyErr_SetString(PyExc_ValueError, error.what());
        return nullptr;
    } catch (const std::bad_alloc&) {
        return PyErr_NoMemory();
    }
}

// Calls work(form, threads) with the arguments of those names. `work` returns false if memory ran out.
template <class Work>
PyObject* without_gil(const Arguments& given, const Work& work) {
    const int threads = given.integer("threads", 1, 4096);
    const Form& form = chosen_form(given);
    PyThreadState* state = PyEval_SaveThread();
    bool done = false;
    try {
        done = work(form, threads);
    } catch (const std::bad_alloc&) {  // raised below, once the GIL is back
    }
    PyEval_RestoreThread(state);
    if (!done) throw std::bad_alloc();
    Py_RETURN_NONE;
}

}  // namespace alsh
