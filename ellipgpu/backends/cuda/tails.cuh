// Multiplies the entries that long rows have beyond the first `head`, a warp to each chunk of them.
// Row i has the chunks from firsts[i] to firsts[i + 1]. The CSR arrays may be the caller's, and
// changed since they were checked.

KERNEL
long_rows(const Index* indptr, const Index* indices, const Entry* data, long long stored,
          long long rows, long long columns, long long head, const long long* firsts,
          const Number* v, Number* of_chunk) {
    FOR_EACH(thread, firsts[rows] * WARP) {
        const long long chunk = thread / WARP;
        long long row = 0, after = rows;
        while (after - row > 1) {
            const long long middle = (row + after) / 2;
            (firsts[middle] <= chunk ? row : after) = middle;
        }
        const long long begin = indptr[row] + head + (chunk - firsts[row]) * CHUNK;
        long long end = begin + CHUNK < indptr[row + 1] ? begin + CHUNK : indptr[row + 1];
        if (begin < 0 || end > stored) end = begin;
        Number sum = {};
        for (long long k = begin + thread % WARP; k < end; k += WARP) {
            const long long j = indices[k];
            if (0 <= j && j < columns) sum = sum + data[k] * v[j];
        }
        sum = over_warp(sum, Plus());
        if (thread % WARP == 0) of_chunk[chunk] = sum;
    }
}
