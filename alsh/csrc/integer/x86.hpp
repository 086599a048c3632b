// The integer instructions of x86-64, for vectors of W lanes. They are assembly because the compiler
// would reorder the additions, and then run out of registers. VNNI's are spelled ALSH_VNNI(name).
// Without them, products pass through register 15, which is spelled ALSH_SPARE.

typedef std::int32_t Ints __attribute__((vector_size(4 * W)));

#define ALSH_INLINE inline __attribute__((always_inline))

constexpr int kRows = 6, kVectors = W / 4, kInputOffset = 0;

ALSH_INLINE Ints picked(const std::uint8_t* from, Ints pattern) {
    const auto& bytes = *reinterpret_cast<const std::uint8_t(*)[W]>(from);
    Ints words;
    if constexpr (W == 16) asm("vbroadcasti32x4 %1, %0; vpshufb %2, %0, %0" : "=&v"(words) : "m"(bytes), "v"(pattern));
    else asm("vpbroadcastq %1, %0; vpshufb %2, %0, %0" : "=&v"(words) : "m"(bytes), "v"(pattern));
    return words;
}

#ifdef ALSH_VNNI

ALSH_INLINE Ints add_pairs(Ints sums, Ints x, Ints weights) {
    asm(ALSH_VNNI("vpdpwssd") " %2, %1, %0" : "+v"(sums) : "v"(x), "v"(weights));
    return sums;
}

ALSH_INLINE Ints add_quads(Ints sums, Ints x, Ints weights) {
    asm(ALSH_VNNI("vpdpbusd") " %2, %1, %0" : "+v"(sums) : "v"(x), "v"(weights));
    return sums;
}

#else

#define ALSH_NO_DOT

ALSH_INLINE Ints add_pairs(Ints sums, Ints x, Ints weights) {
    asm("vpmaddwd %2, %1, " ALSH_SPARE "; vpaddd " ALSH_SPARE ", %0, %0" : "+v"(sums) : "v"(x), "v"(weights) : "xmm15");
    return sums;
}

ALSH_INLINE Ints byte_pairs(Ints, Ints x, Ints weights) {
    Ints products;
    asm("vpmaddubsw %2, %1, %0" : "=v"(products) : "v"(x), "v"(weights));
    return products;
}

ALSH_INLINE Ints add_byte_pairs(Ints sums, Ints x, Ints weights) {
    asm("vpmaddubsw %2, %1, " ALSH_SPARE "; vpaddw " ALSH_SPARE ", %0, %0" : "+v"(sums) : "v"(x), "v"(weights) : "xmm15");
    return sums;
}

ALSH_INLINE Ints widened(Ints sums) {
    asm("vpmaddwd %1, %0, %0" : "+v"(sums) : "v"(0x10001 + Ints{}));
    return sums;
}

ALSH_INLINE Ints add_quads(Ints sums, Ints x, Ints weights) { return sums + widened(byte_pairs(sums, x, weights)); }

#endif
