// The true residual b - Ax in double precision. It uses nothing of products.cuh, nor the stages'
// arithmetic. b and r hold WIDTH doubles to an entry.

#define WIDTH (sizeof(Number) / sizeof(Real))

__device__ inline void add_product(Pair& sum, Entry entry, Number number) {
    const Pair a = parts(entry), x = parts(number);
    sum.first += a.first * x.first;
    if (WIDTH == 2) {
        sum.first -= a.second * x.second;
        sum.second += a.first * x.second + a.second * x.first;
    }
}

__device__ inline void subtract(const double* b, long long i, Pair Ax, double* r) {
    r[WIDTH * i] = b[WIDTH * i] - Ax.first;
    if (WIDTH == 2) r[WIDTH * i + 1] = b[WIDTH * i + 1] - Ax.second;
}

// A row whose indices have become unsound gets NaN.
struct Residual {
    Csr A;
    const Number* x;
    const double* b;
    double* r;

    __device__ Pair add(Row row, int first, int step) const {
        Pair sum = {};
        bool sound = row.sound;
        for (long long k = row.begin + first; k < row.end; k += step) {
            const long long j = A.indices[k];
            if (0 <= j && j < A.rows) add_product(sum, A.data[k], x[j]);
            else sound = false;
        }
        return sound ? sum : Pair{nan(""), 0};
    }
    __device__ void finish(Row row, Pair Ax) const { subtract(b, row.i, Ax, r); }
};

KERNEL
true_residual(const Index* indptr, const Index* indices, const Entry* data, long long stored,
              long long rows, const Number* x, const double* b, double* r) {
    Residual visitor = {{indptr, indices, data, rows, stored}, x, b, r};
    for_each_row(visitor.A, visitor);
}

// A[i, j] is data[i * down + j * across].
KERNEL
dense_residual(const Entry* data, long long down, long long across, long long rows,
               const Number* x, const double* b, double* r) {
    for (long long i = blockIdx.x; i < rows; i += gridDim.x) {
        Pair sum = {};
        for (long long j = threadIdx.x; j < rows; j += BLOCK)
            add_product(sum, data[i * down + j * across], x[j]);
        sum = block_total(sum);
        if (threadIdx.x == 0) subtract(b, i, sum, r);
    }
}
