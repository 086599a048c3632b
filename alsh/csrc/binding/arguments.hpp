// Python's keyword arguments as checked values. No pointer leaves here before its type and shape are known.
#pragma once

#ifndef ALSH_FULL_API  // setup.py sets this for a free-threaded Python, which has no stable ABI
#define Py_LIMITED_API 0x030B0000
#endif
#include <Python.h>

#include <forward_list>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "isa/forms.hpp"

namespace alsh {

constexpr Size kAny = -1;
constexpr Size kLargestSetting = 1 << 16;  // keeps products of sizes far from overflow

inline void require(bool condition, const char* name, const char* complaint) {
    if (!condition) throw std::invalid_argument(std::string(name) + " " + complaint);
}

template <class T>
struct Array {
    T* data;
    const Py_ssize_t* shape;
};

// Keeps arrays' memory alive until it is destroyed.
struct HeldBuffers {
    std::forward_list<Py_buffer> views;

    ~HeldBuffers() {
        for (Py_buffer& view : views) PyBuffer_Release(&view);
    }

    // A const T asks for reading only.
    template <class T>
    Array<T> hold(PyObject* object, const char* name, std::initializer_list<Size> shape) {
        Py_buffer& view = views.emplace_front();
        const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (std::is_const_v<T> ? 0 : PyBUF_WRITABLE);
        if (PyObject_GetBuffer(object, &view, flags) != 0) {
            PyErr_Clear();
            views.pop_front();
            require(false, name, "must be a contiguous array, and writable if it is an output");
        }
        const std::string format = view.format ? view.format : "B";
        using Value = std::remove_const_t<T>;
        if constexpr (std::is_same_v<Value, float>) require(format == "f", name, "must be float32");
        else if constexpr (std::is_same_v<Value, double>) require(format == "d", name, "must be float64");
        else if constexpr (std::is_same_v<Value, std::int16_t>) require(format == "h", name, "must be int16");
        else if constexpr (std::is_same_v<Value, std::int32_t>) require(format == "i", name, "must be int32");
        else if constexpr (std::is_same_v<Value, std::uint8_t>) require(format == "B", name, "must be uint8");
        else if constexpr (std::is_same_v<Value, bool>) require(format == "?", name, "must be bool");
        else require((format == "l" || format == "q") && view.itemsize == 8, name, "must be int64");
        require(reinterpret_cast<std::uintptr_t>(view.buf) % sizeof(T) == 0, name, "is not aligned");
        require(view.ndim == Size(shape.size()), name, "has the wrong number of dimensions");
        require(view.len > 0, name, "is empty");
        const Py_ssize_t* actual = view.shape;
        for (Size size : shape) {
            require(size == kAny || size == *actual, name, "has the wrong shape");
            ++actual;
        }
        return {static_cast<T*>(view.buf), view.shape};
    }
};

// A dict whose values are read by name. A value of None counts as absent.
class Arguments {
public:
    Arguments(PyObject* dict, const char* name, HeldBuffers& held) : dict_(dict), name_(name), held_(held) {
        require(dict && PyDict_Check(dict), name, "must be given by name, as a dict");
    }

    bool has(const char* name) const {
        PyObject* value = PyDict_GetItemString(dict_, name);
        return value && value != Py_None;
    }

    PyObject* object(const char* name) const {
        PyObject* value = PyDict_GetItemString(dict_, name);
        require(value && value != Py_None, name, "is missing");
        return value;
    }

    PyObject* list(const char* name) const {
        require(PyList_Check(object(name)), name, "must be a list");
        return object(name);
    }

    Arguments group(const char* name) const { return {object(name), name, held_}; }

    Size integer(const char* name, Size low, Size high) const {
        const Size value = PyLong_AsSsize_t(object(name));
        if (!PyErr_Occurred() && value >= low && value <= high) return value;
        PyErr_Clear();
        throw std::invalid_argument(std::string(name) + " of " + name_ + " must be an integer from " +
                                    std::to_string(low) + " to " + std::to_string(high));
    }

    float real(const char* name) const {
        const double value = PyFloat_AsDouble(object(name));
        require(!cleared_error(), name, "must be a number");
        return value;
    }

    bool flag(const char* name) const {
        PyObject* value = object(name);
        require(PyBool_Check(value), name, "must be True or False");
        return value == Py_True;
    }

    const char* text(const char* name) const {
        const char* value = PyUnicode_AsUTF8AndSize(object(name), nullptr);
        require(!cleared_error(), name, "must be text");
        return value;
    }

    // The entry of `choices` that the text names.
    template <class Choice, std::size_t Count>
    const Choice& one_of(const char* name, const Choice (&choices)[Count]) const {
        const char* wanted = text(name);
        for (const Choice& choice : choices)
            if (!std::strcmp(choice.name, wanted)) return choice;
        throw std::invalid_argument(std::string(name) + " " + wanted + " is unknown");
    }

    template <class T>
    Array<T> array(const char* name, std::initializer_list<Size> shape) const {
        return held_.hold<T>(object(name), name, shape);
    }

    template <class T>
    T* optional(const char* name, std::initializer_list<Size> shape) const {
        return has(name) ? array<T>(name, shape).data : nullptr;
    }

    template <class T>
    Images images(const char* name, Size count = kAny, Size channels = kAny) const {
        const auto [data, shape] = array<T>(name, {count, kAny, kAny, channels});
        return {const_cast<float*>(data), shape[0], shape[1], shape[2], shape[3]};
    }

    // `count` of `total` channels for each of `images`. Without the argument, all of them.
    IndexList indices(const char* name, Size images, Size count, Size total) const {
        if (!has(name)) {
            require(count == total, name, "must be given when only some are present");
            return {nullptr, 1, count};
        }
        const auto [data, shape] = array<const std::int64_t>(name, {kAny, count});
        require(shape[0] == 1 || shape[0] == images, name, "needs one row, or one for each image");
        for (Size i = 0; i < shape[0] * count; ++i)
            require(data[i] >= 0 && data[i] < total, name, "holds an index out of range");
        return {data, shape[0], count};
    }

    Window window(const char* name) const {
        const Arguments given = group(name);
        const auto side = [&](const char* part) { return given.integer(part, 1, kLargestSetting); };
        Window w;
        w.height = side("height"), w.width = side("width");
        w.stride_y = side("stride_y"), w.stride_x = side("stride_x");
        w.dilation_y = side("dilation_y"), w.dilation_x = side("dilation_x");
        w.pad_top = given.integer("pad_top", 0, kLargestSetting), w.pad_left = given.integer("pad_left", 0, kLargestSetting);
        return w;
    }

private:
    static bool cleared_error() { return PyErr_Occurred() && (PyErr_Clear(), true); }

    PyObject* dict_;
    const char* name_;
    HeldBuffers& held_;
};

}  // namespace alsh
