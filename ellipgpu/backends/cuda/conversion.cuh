// Fills the formats of backends/formats from CSR whose indices have been checked.

// Copies the upper triangle, and leaves any one of each band's entries in `values`.
KERNEL
fill_bands(const Index* indptr, const Index* indices, const Entry* data, long long rows,
           const long long* offsets, int count, long long stride, Entry* upper, Entry* values) {
    FOR_EACH(i, rows) {
        for (long long k = indptr[i]; k < indptr[i + 1]; ++k)
            for (int band = 0; band < count; ++band)
                if (indices[k] - i == offsets[band] && data[k] != Entry{}) {
                    upper[band * stride + i] = upper[band * stride + i] + data[k];
                    if (!(values[band] != Entry{})) values[band] = data[k];
                }
    }
}

// Sets a bit for each entry, a thread to eight rows, and `varies` if a band is not constant.
KERNEL
mark_bands(long long rows, const long long* offsets, int count, long long stride,
           const Entry* upper, const Entry* values, unsigned char* present, int* varies) {
    FOR_EACH(eighth, (rows + 7) / 8) {
        for (int run = 0; run < 2 * count; ++run) {
            const int band = run / 2;
            int bits = 0;
            for (long long i = 8 * eighth; i < 8 * eighth + 8 && i < rows; ++i) {
                const long long place = run % 2 ? i - offsets[band] : i;
                const Entry entry = place >= 0 ? upper[band * stride + place] : Entry{};
                if (entry != Entry{}) {
                    bits |= 128 >> (i & 7);
                    if (entry != values[band]) *varies = 1;
                }
            }
            present[(eighth / 4 * 2 * count + run) * 4 + eighth % 4] = bits;
        }
    }
}

// For each slice: its longest row, and its least and greatest column.
KERNEL
measure_slices(const Index* indptr, const Index* indices, long long rows, long long columns,
               long long* extents) {
    FOR_EACH(i, (rows + WARP - 1) / WARP * WARP) {
        const long long begin = i < rows ? indptr[i] : 0, end = i < rows ? indptr[i + 1] : 0;
        double minus_least = -columns, greatest = 0;
        if (end - begin > CHUNK) minus_least = 0, greatest = columns - 1;  // too long to read
        else
            for (long long k = begin; k < end; ++k) {
                minus_least = Greater()(minus_least, -double(indices[k]));
                greatest = Greater()(greatest, indices[k]);
            }
        const double longest = over_warp(double(end - begin), Greater());
        minus_least = over_warp(minus_least, Greater());
        greatest = over_warp(greatest, Greater());
        if (i % WARP == 0) {
            extents[i / WARP * 3] = longest;
            extents[i / WARP * 3 + 1] = longest ? -minus_least : 0;
            extents[i / WARP * 3 + 2] = greatest;
        }
    }
}

// Copies the first `head` entries of each row.
KERNEL
fill_slices(const Index* indptr, const Index* indices, const Entry* data, long long rows,
            long long head, const long long* starts, const long long* bases, Entry* values,
            Column* columns) {
    FOR_EACH(i, rows) {
        long long place = starts[i / WARP] + i % WARP;
        for (long long k = indptr[i]; k < indptr[i + 1] && k - indptr[i] < head; ++k) {
            values[place] = data[k];
            columns[place] = indices[k] - bases[i / WARP];
            place += WARP;
        }
    }
}
