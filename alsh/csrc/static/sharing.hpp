// How a step's work is cut into items for the threads.

constexpr Size kItemsPerThread = 6;
// Up to here, it costs less for each thread to read all the weights than the other threads' outputs.
constexpr Size kSharedWeights = 700'000;

// Calls work(first, end) on ranges of `count` units.
template <class Work>
ALSH_INLINE void for_ranges(const Share& share, Size count, const Work& work) {
    const Size ranges = share.threads == 1 ? 1 : smaller(count, kItemsPerThread * share.threads);
    for (Size turn = 0, i; (i = share.take(ranges, turn)) >= 0;) work(count * i / ranges, count * (i + 1) / ranges);
}

// An item is one panel of filters on one block of `least` to `most` units, such as pixels.
// Calls prepare(first, count) when the block changes, and then work(panel).
template <class Prepare, class Work>
ALSH_INLINE void for_panels(const Share& share, Size units, Size least, Size most, Size panels,
                            const Prepare& prepare, const Work& work) {
    Size blocks = parts_of(units, most);
    if (share.threads > 1) {
        blocks = greater(blocks, smaller(units / least, parts_of(kItemsPerThread * share.threads, panels)));
        // Threads that share a block each prepare it, and one with few panels is hard to share.
        if (blocks > 1 || panels < share.threads)
            blocks = smaller(units, parts_of(blocks, share.threads) * share.threads);
    }
    for (Size turn = 0, prepared = -1, item; (item = share.take(blocks * panels, turn)) >= 0;) {
        const Size block = item / panels, first = units * block / blocks;
        if (block != prepared) prepare(first, units * (block + 1) / blocks - first);
        prepared = block;
        work(item % panels);
    }
}

// Walks over (image, y, x) without dividing.
struct Position {
    Size height, width, image, y, x;

    Position(Size rows, Size columns, Size index)
        : height(rows), width(columns), image(index / columns / rows), y(index / columns % rows), x(index % columns) {}

    ALSH_INLINE void advance() {
        if (++x < width) return;
        x = 0;
        if (++y == height) y = 0, ++image;
    }
};
