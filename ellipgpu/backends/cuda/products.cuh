// Row i of Av, for each format. backends/formats describes the layouts; a group is a warp.
// v points at the first entry of its column.

template <int COUNT, class Entry>
__device__ inline Number bands(const Real* __restrict__ diagonal,
                               const long long* __restrict__ offsets,
                               const Entry* __restrict__ upper, long long stride,
                               const Number* __restrict__ v, long long i, long long rows) {
    Number sum = diagonal[i] * v[i * COLUMNS];
#pragma unroll 4
    for (int k = 0; k < COUNT; ++k) {
        const long long right = i + offsets[k], left = i - offsets[k];
        if (right < rows) sum = sum + upper[k * stride + i] * v[right * COLUMNS];
        if (left >= 0) sum = sum + conjugate(upper[k * stride + left]) * v[left * COLUMNS];
    }
    return sum;
}

template <int COUNT, class Entry>
__device__ inline Number constant_bands(const Real* __restrict__ diagonal,
                                        const long long* __restrict__ offsets,
                                        const Entry* __restrict__ values,
                                        const unsigned char* __restrict__ present,
                                        const Number* __restrict__ v, long long i, long long) {
    const unsigned char* own = present + (i >> 5) * (8 * COUNT) + (i >> 3 & 3);
    const int bit = 128 >> (i & 7);
    Number sum = diagonal[i] * v[i * COLUMNS];
#pragma unroll 4
    for (int k = 0; k < COUNT; ++k) {
        if (own[8 * k] & bit) sum = sum + values[k] * v[(i + offsets[k]) * COLUMNS];
        if (own[8 * k + 4] & bit) sum = sum + conjugate(values[k]) * v[(i - offsets[k]) * COLUMNS];
    }
    return sum;
}

template <class Entry, class Column>
__device__ inline Number slices(const Entry* __restrict__ values,
                                const Column* __restrict__ columns,
                                const long long* __restrict__ starts,
                                const long long* __restrict__ bases, const Number* __restrict__ v,
                                long long i, long long) {
    const Number* window = v + bases[i >> 5] * COLUMNS;
    const long long end = starts[(i >> 5) + 1];
    Number sum = {};
#pragma unroll 4
    for (long long k = starts[i >> 5] + (i & 31); k < end; k += WARP)
        sum = sum + values[k] * window[(long long)columns[k] * COLUMNS];
    return sum;
}

// What a long row has beyond its slice. tails.cuh has left a sum for each chunk of that.
__device__ inline Number tail(const long long* __restrict__ firsts,
                              const Number* __restrict__ of_chunk, long long i) {
    Number sum = {};
    for (long long chunk = firsts[i]; chunk < firsts[i + 1]; ++chunk) sum = sum + of_chunk[chunk];
    return sum;
}
