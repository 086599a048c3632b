// What all kernels share. They know nothing of Python or libtorch, and trust every size and index.
// Images are float32 and channels-last, (N, H, W, C), and hold only their active channels.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <utility>

namespace alsh {

using Size = std::ptrdiff_t;

// Which channels are present: one row for the batch or one per image. No data means all of them.
struct IndexList {
    const std::int64_t* data;
    Size rows, count;
    Size at(Size image, Size i) const { return data ? data[(rows > 1 ? image * count : 0) + i] : i; }
};

struct Images {
    float* data;
    Size count, height, width, channels;
    float* pixel(Size image, Size y, Size x) const {
        return data + ((image * height + y) * width + x) * channels;
    }
};

struct Window {
    Size height, width, stride_y, stride_x, dilation_y, dilation_x, pad_top, pad_left;
};

constexpr Size kWidestVector = 16;

inline Size divide_up(Size a, Size b) { return (a + b - 1) / b; }

struct Form;  // in isa/forms.hpp

}  // namespace alsh
