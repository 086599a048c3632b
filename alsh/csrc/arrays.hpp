// Python buffers as checked arrays. No pointer leaves here before its type and shape are known.
#pragma once

#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <deque>
#include <initializer_list>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "engine.hpp"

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

// Holds its buffers, and with them their memory, until it is destroyed.
class Arrays {
public:
    ~Arrays() {
        for (Py_buffer& view : views_) PyBuffer_Release(&view);
    }

    // A const T asks for reading only.
    template <class T>
    Array<T> get(PyObject* object, const char* name, std::initializer_list<Size> shape) {
        Py_buffer& view = views_.emplace_back();
        const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (std::is_const_v<T> ? 0 : PyBUF_WRITABLE);
        if (PyObject_GetBuffer(object, &view, flags) != 0) {
            PyErr_Clear();
            views_.pop_back();
            require(false, name, "must be a contiguous array, and writable if it is an output");
        }
        const std::string format = view.format ? view.format : "B";
        using Value = std::remove_const_t<T>;
        if constexpr (std::is_same_v<Value, float>) require(format == "f", name, "must be float32");
        else if constexpr (std::is_same_v<Value, double>) require(format == "d", name, "must be float64");
        else if constexpr (std::is_same_v<Value, std::int16_t>) require(format == "h", name, "must be int16");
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

    template <class T>
    Images images(PyObject* object, const char* name, Size count = kAny, Size channels = kAny) {
        const auto [data, shape] = get<T>(object, name, {count, kAny, kAny, channels});
        return {const_cast<float*>(data), shape[0], shape[1], shape[2], shape[3]};
    }

    // `count` of `total` channels for each of `images`. None means all of them.
    IndexList indices(PyObject* object, const char* name, Size images, Size count, Size total) {
        if (object == Py_None) {
            require(count == total, name, "must be given when only some are present");
            return {nullptr, 1, count};
        }
        const auto [data, shape] = get<const std::int64_t>(object, name, {kAny, count});
        require(shape[0] == 1 || shape[0] == images, name, "needs one row, or one for each image");
        for (Size i = 0; i < shape[0] * count; ++i)
            require(data[i] >= 0 && data[i] < total, name, "holds an index out of range");
        return {data, shape[0], count};
    }

private:
    std::deque<Py_buffer> views_;
};

}  // namespace alsh
