// What the functions of the Python module share. Each checks its arguments, and then drops the GIL.
#pragma once

#include <vector>

#include "binding/arguments.hpp"
#include "common/own_team.hpp"

namespace alsh {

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
    uses_own_team = given.has("own_threads") && given.flag("own_threads");
    PyThreadState* state = PyEval_SaveThread();
    bool done = false;
    try {
        done = work(form, threads);
    } catch (const std::bad_alloc&) {  // raised below, once the GIL is back
    }
    uses_own_team = false;
    PyEval_RestoreThread(state);
    if (!done) throw std::bad_alloc();
    Py_RETURN_NONE;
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

// Each file of bindings ends with one of these, which adds its functions to the module.
struct Offered {
    Offered(std::initializer_list<PyMethodDef> methods) { all().insert(all().begin(), methods); }

    static std::vector<PyMethodDef>& all() {
        static std::vector<PyMethodDef> methods(1);  // Python wants an empty one at the end
        return methods;
    }
};

}  // namespace alsh
