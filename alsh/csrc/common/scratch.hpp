// Working memory. It stays with its thread, because fresh pages cost as much as a small convolution.
#pragma once

#include "common/types.hpp"

namespace alsh {

enum class Slot { table, first, second, third, band, zeros, gathered };

// Aligned to a cache line. It lasts until the calling thread's next use of the slot.
void* scratch_bytes(Slot, Size bytes);

// Frees the calling thread's slots if one large image has made them grow.
void release_large_scratch();

template <class T>
T* scratch(Slot slot, Size count) {
    return static_cast<T*>(scratch_bytes(slot, count * sizeof(T)));
}

}  // namespace alsh
