// Objects that are checked once, and handed to Python to be used many times.
#pragma once

#include <memory>

#include "binding/arguments.hpp"

namespace alsh {

// T::kName says which function makes it.
template <class T>
PyObject* as_capsule(std::unique_ptr<T> object) {
    PyObject* capsule = PyCapsule_New(object.get(), T::kName, [](PyObject* self) {
        delete static_cast<T*>(PyCapsule_GetPointer(self, T::kName));
    });
    if (capsule) object.release();
    return capsule;
}

template <class T>
const T& from_capsule(PyObject* capsule, const char* name) {
    if (!PyCapsule_IsValid(capsule, T::kName)) throw std::invalid_argument(std::string(name) + " must come from " + T::kName);
    return *static_cast<T*>(PyCapsule_GetPointer(capsule, T::kName));
}

}  // namespace alsh
