// Winograd's F(m, r) gives m outputs of an r-tap filter g on n = m + r - 1 inputs d, as
//     A^T ((G g) * (B^T d)),   with n multiplications.
// All three matrices follow from n interpolation points: 0, then pairs +p and -p, then infinity.
//   A^T[j][i] = point_i^j, and infinity adds to the last output only.
//   B^T[i]    = the coefficients of the product of (x - q) over the finite points q but point_i.
//   G[i][j]   = point_i^j divided by that product's value at point_i. The packing in Python has it.

constexpr double kPairedPoints[] = {1, 2, 0.5};

template <int N>
struct WinogradMatrices {
    float input[N][N] = {};           // B^T
    float powers[N / 2 - 1][N] = {};  // of each pair's positive point

    static constexpr double point(int i) { return i == 0 ? 0 : (i % 2 ? 1 : -1) * kPairedPoints[(i - 1) / 2]; }

    constexpr WinogradMatrices() {
        for (int i = 0; i < N; ++i) {
            double product[N + 1] = {1};
            for (int q = 0; q < N - 1; ++q)
                for (int j = N; q != i && j >= 0; --j) product[j] = (j ? product[j - 1] : 0) - point(q) * product[j];
            for (int j = 0; j < N; ++j) input[i][j] = product[j];
        }
        for (int pair = 0; pair < N / 2 - 1; ++pair)
            for (int j = 0; j < N; ++j) powers[pair][j] = j ? powers[pair][j - 1] * kPairedPoints[pair] : 1;
    }
};

template <int N>
constexpr WinogradMatrices<N> kWinograd;

// Every second term of row `Row` of B^T d, from the term `Top` down.
template <int N, int Row, int Top>
ALSH_INLINE Vec alternate_terms(const Vec* d) {
    Vec sum = kWinograd<N>.input[Row][Top] * d[Top];
    ALSH_UNROLL
    for (int j = Top - 2; j >= 0; j -= 2)
        if (kWinograd<N>.input[Row][j] != 0) sum += kWinograd<N>.input[Row][j] * d[j];
    return sum;
}

// B^T d. The rows of +p and -p differ only in the sign of their odd terms.
template <int N, int Row = 1>
ALSH_INLINE void to_points(const Vec* d, Vec* to) {
    if constexpr (Row < N - 1) {
        const Vec even = alternate_terms<N, Row, N - 2>(d), odd = alternate_terms<N, Row, N - 3>(d);
        to[Row] = even + odd;
        to[Row + 1] = even - odd;
        to_points<N, Row + 2>(d, to);
    } else {
        to[0] = alternate_terms<N, 0, N - 2>(d);
        to[N - 1] = alternate_terms<N, N - 1, N - 1>(d);
    }
}

// A^T m.
template <int N, int M>
ALSH_INLINE void from_points(const Vec* m, Vec* to) {
    ALSH_UNROLL
    for (int j = 0; j < M; ++j) {
        Vec sum = j % 2 ? m[1] - m[2] : m[1] + m[2];
        ALSH_UNROLL
        for (int pair = 1; pair < N / 2 - 1; ++pair) {
            const Vec plus = m[2 * pair + 1], minus = m[2 * pair + 2];
            sum += kWinograd<N>.powers[pair][j] * (j % 2 ? plus - minus : plus + minus);
        }
        to[j] = j == 0 ? sum + m[0] : j == M - 1 ? sum + m[N - 1] : sum;
    }
}
