// One look at a square CSR matrix. Each finding is a greatest value, in the order of survey.py.

enum { UNSOUND, NON_FINITE, UNORDERED, SCATTERED, GAP, PEAK, MINUS_LEAST, DOMINANCE, FINDINGS };

__device__ inline double size(Pair a) { return fabs(a.first) + fabs(a.second); }

struct Surveyor {
    Csr A;
    Real* diagonal;
    // An open hash table of the distances from the diagonal at which there are entries.
    unsigned long long* distances;
    int slots;
    double found[FINDINGS];

    __device__ void note(int finding, double value) {
        if (value > found[finding]) found[finding] = value;
    }

    // By bisection. What it finds in an UNORDERED row means nothing.
    __device__ Pair entry(long long i, long long j) const {
        Row row = A.row(i);
        while (row.begin < row.end) {
            const long long k = (row.begin + row.end) / 2;
            if (A.indices[k] == j) return parts(A.data[k]);
            if (A.indices[k] < j) row.begin = k + 1;
            else row.end = k;
        }
        return {};
    }

    // The threads' order decides where a distance lands, but not which distances there are.
    __device__ void note_distance(unsigned long long distance) {
        for (int probe = 0; probe < slots && !found[SCATTERED]; ++probe) {
            unsigned long long* slot = distances + ((distance * 37 + probe) & (slots - 1));
            const unsigned long long held = *slot ? *slot : atomicCAS(slot, 0ull, distance);
            if (held == 0 || held == distance) return;
        }
        note(SCATTERED, 1);
    }

    // Returns the diagonal entry, and the sum of the others.
    __device__ Pair add(Row row, int first, int step) {
        Pair sums = {};
        for (long long k = row.begin + first; k < row.end; k += step) {
            const long long i = row.i, j = A.indices[k];
            if (j < 0 || j >= A.rows) {
                note(UNSOUND, 1);
                continue;
            }
            const Pair a = parts(A.data[k]);
            note(NON_FINITE, a.first - a.first != 0 || a.second - a.second != 0);
            note(UNORDERED, k > row.begin && A.indices[k - 1] >= j);
            if (j == i) sums.first += a.first;
            else sums.second += a.first;
            if (j != i && size(a) != 0) note_distance(j > i ? j - i : i - j);
            const Pair mirror = entry(j, i);
            const double gap = size({a.first - mirror.first, a.second + mirror.second});
            if (gap != 0) {
                // In a positive definite matrix, no entry exceeds this bound.
                const double bound = sqrt(size(entry(i, i))) * sqrt(size(entry(j, j)));
                note(GAP, gap / (bound + size(a) + size(mirror)));
            }
        }
        return sums;
    }

    __device__ void finish(Row row, Pair sums) {
        diagonal[row.i] = sums.first;
        note(UNSOUND, !row.sound);
        note(PEAK, fabs(sums.first));
        note(MINUS_LEAST, -sums.first);
        note(DOMINANCE, fabs(sums.first / sums.second));
    }
};

KERNEL
survey(const Index* indptr, const Index* indices, const Entry* data, long long stored,
       long long rows, Real* diagonal, unsigned long long* distances, int slots,
       double* findings) {
    Surveyor visitor = {{indptr, indices, data, rows, stored}, diagonal, distances, slots, {}};
    visitor.found[MINUS_LEAST] = -0x1p1023;
    for_each_row(visitor.A, visitor);
    over_block(visitor.found, Greater(), findings);
}
