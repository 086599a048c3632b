#include "common/scratch.hpp"

#include <map>
#include <memory>

namespace alsh {
namespace {

constexpr Size kMostKeptBytes = 32 << 20;

struct alignas(64) Line {
    char bytes[64];
};

struct Memory {
    std::unique_ptr<Line[]> lines;
    Size count = 0;
};

thread_local std::map<Slot, Memory> slots;

}  // namespace

void* scratch_bytes(Slot slot, Size bytes) {
    Memory& memory = slots[slot];
    const Size lines = divide_up(bytes, sizeof(Line));
#ifdef __SANITIZE_ADDRESS__  // room left from a larger step would hide an overrun
    memory.count = -1;
#endif
    if (memory.count < lines) {
        memory.lines.reset(new Line[lines]);
        memory.count = lines;
    }
    return memory.lines.get();
}

void release_large_scratch() {
    Size lines = 0;
    for (const auto& [slot, memory] : slots) lines += memory.count;
    if (lines > kMostKeptBytes / Size(sizeof(Line))) slots.clear();
}

}  // namespace alsh
