// Joins one value for each entry of a CSR matrix along its rows, in a fixed order.

template <class Join>
struct Segments {
    const Entry* values;
    Entry* result;

    __device__ Pair add(Row row, int first, int step) const {
        double joined = 0;
        for (long long k = row.begin + first; k < row.end; k += step)
            joined = Join()(joined, double(values[k]));
        return {joined, 0};
    }
    __device__ void finish(Row row, Pair joined) const { result[row.i] = joined.first; }
};

KERNEL
row_sums(const Index* indptr, const Entry* values, long long stored, long long rows,
         Entry* result) {
    Segments<Plus> visitor = {values, result};
    for_each_row({indptr, nullptr, values, rows, stored}, visitor);
}

// No value is negative.
KERNEL
row_maxima(const Index* indptr, const Entry* values, long long stored, long long rows,
           Entry* result) {
    Segments<Greater> visitor = {values, result};
    for_each_row({indptr, nullptr, values, rows, stored}, visitor, Greater());
}
