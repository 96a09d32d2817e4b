// A walk over the caller's own CSR, in double precision, that trusts none of its indices.

#define LONG_ROW 512

struct Pair {
    double first, second;
};

// CuPy compiles with -ftz=true, under which a cast would take a denormal for zero.
__device__ inline double widened(float a) {
    const unsigned bits = __float_as_uint(a);
    if (bits & 0x7f800000u) return a;
    return (bits & 0x7fffffu) * (bits >> 31 ? -0x1p-149 : 0x1p-149);
}
__device__ inline Pair parts(float a) { return {widened(a), 0}; }
__device__ inline Pair parts(double a) { return {a, 0}; }
__device__ inline Pair parts(Complex a) { return {parts(a.re).first, parts(a.im).first}; }

struct Row {
    long long i, begin, end;
    bool sound;
};

struct Csr {
    const Index *indptr, *indices;
    const Entry* data;
    long long rows, stored;

    __device__ Row row(long long i) const {
        const long long begin = indptr[i], end = indptr[i + 1];
        const bool sound = 0 <= begin && begin <= end && end <= stored && (i > 0 || begin == 0);
        return {i, sound ? begin : 0, sound ? end : 0, sound};
    }
};

// Joins the threads' pairs, for the first thread. The whole block must call it.
template <class Join = Plus>
__device__ inline Pair block_total(Pair own, Join join = {}) {
    __shared__ Pair shares[BLOCK];
    shares[threadIdx.x] = own;
    __syncthreads();
    for (int k = 1; threadIdx.x == 0 && k < BLOCK; ++k)
        own = {join(own.first, shares[k].first), join(own.second, shares[k].second)};
    __syncthreads();  // before the next row overwrites the shares
    return own;
}

// Calls visitor.finish(row, sums) for each row. visitor.add(row, first, step) returns the sums
// over every step-th entry. A thread takes a short row, and the whole block a long one.
template <class Visitor, class Join = Plus>
__device__ inline void for_each_row(const Csr& A, Visitor& visitor, Join join = {}) {
    for (long long top = (long long)blockIdx.x * BLOCK; top < A.rows;
         top += (long long)gridDim.x * BLOCK) {
        bool is_long = false;
        if (top + threadIdx.x < A.rows) {
            const Row row = A.row(top + threadIdx.x);
            is_long = row.end - row.begin > LONG_ROW;
            if (!is_long) visitor.finish(row, visitor.add(row, 0, 1));
        }
        if (!__syncthreads_or(is_long)) continue;
        for (long long i = top; i < top + BLOCK && i < A.rows; ++i) {
            const Row row = A.row(i);
            if (row.end - row.begin <= LONG_ROW) continue;
            const Pair sums = block_total(visitor.add(row, threadIdx.x, BLOCK), join);
            if (threadIdx.x == 0) visitor.finish(row, sums);
        }
    }
}
