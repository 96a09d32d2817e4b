// Finishes a sweep's inner products, a block to each, from the sums that the stages' blocks left.

KERNEL
finish_batch(const double* partial, const long long* runs, double* batch) {
    double total[1] = {};
    for (long long k = runs[2 * blockIdx.x] + threadIdx.x; k < runs[2 * blockIdx.x + 1]; k += BLOCK)
        total[0] += partial[k];
    over_block(total, Plus(), batch);
}
