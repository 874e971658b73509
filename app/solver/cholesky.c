/* The arithmetic of cholesky.py, which defines WIDTH, the number of right sides, and PANEL.

   Row k of L comes from a triangular solve with the rows before it. Its pattern is the union of
   the paths up the elimination tree from the entries in row k of the matrix.

   The solves use L in panels: up to PANEL columns whose rows below the panel are the same. A panel
   is stored as its square on the diagonal, then row after row, so a pass reads memory in order.
   Panel p begins at column heads[p], and comes after all panels below it in the tree. */

#include <stdint.h>

typedef int32_t *restrict Indices;
typedef int64_t *restrict Offsets;
typedef double *restrict Values;
#if WIDTH == 1
typedef double Sides;
#else
typedef double Sides __attribute__((vector_size(8 * WIDTH), aligned(8)));
#endif

/* The elimination tree, each column's height in it, and its entries below the diagonal of L.
   `heights` is zero on entry. */
void analyse(int n, Offsets starts, Indices columns, Indices parent, Indices heights, Offsets counts,
             Indices seen) {
  for (int k = 0; k < n; k++) {
    parent[k] = -1, seen[k] = k, counts[k] = 0;
    for (int64_t p = starts[k]; p < starts[k + 1]; p++)
      for (int j = columns[p]; j < k && seen[j] != k; j = parent[j]) {
        if (parent[j] < 0) parent[j] = k;
        counts[j]++, seen[j] = k;
      }
  }
  for (int j = 0; j < n; j++)
    if (parent[j] >= 0 && heights[parent[j]] <= heights[j]) heights[parent[j]] = heights[j] + 1;
}

/* Column j of L begins at first[j], and is filled up to next[j]. `row` is zero on entry. */
void factorise(int n, Offsets starts, Indices columns, Values values, Indices parent, Offsets first,
               Indices rows, Values lower, Values inverse_pivots,
               Offsets next, Indices seen, Indices stack, Values row) {
  for (int k = 0; k < n; k++) {
    int top = n;
    seen[k] = k, next[k] = first[k];
    for (int64_t p = starts[k]; p < starts[k + 1]; p++) {
      if (columns[p] > k) continue;
      row[columns[p]] = values[p];
      int length = 0;
      for (int j = columns[p]; seen[j] != k; j = parent[j]) stack[length++] = j, seen[j] = k;
      while (length) stack[--top] = stack[--length];
    }
    double pivot = row[k];
    for (row[k] = 0; top < n; top++) {
      const int j = stack[top];
      const double entry = row[j], multiplier = entry * inverse_pivots[j];
      for (int64_t p = first[j]; p < next[j]; p++) row[rows[p]] -= lower[p] * entry;
      row[j] = 0, pivot -= multiplier * entry;
      rows[next[j]] = k, lower[next[j]++] = multiplier;
    }
    inverse_pivots[k] = 1 / pivot;
  }
}

/* Copy the factor into panels. The inverse pivots take the diagonal's place. */
void pack(int panels, Offsets first, Indices rows, Values lower, Values inverse_pivots,
          Indices heads, Indices sizes, Indices lengths, Indices below, Values packed) {
  for (int p = 0; p < panels; p++) {
    const int j = heads[p], size = sizes[p];
    for (int i = 0; i < size + lengths[p]; i++)
      for (int c = 0; c < size; c++)
        *packed++ = i > c ? lower[first[j + c] + i - c - 1] : i == c ? inverse_pivots[j + c] : 0;
    for (int i = 0; i < lengths[p]; i++) *below++ = rows[first[j + size - 1] + i];
  }
}

#define INLINE static inline __attribute__((always_inline))

INLINE void forward(int size, int length, Indices below, Values panel, Sides *own, Sides *x) {
  Sides known[PANEL];
  for (int i = 0; i < size; i++) {
    known[i] = own[i];
    for (int c = 0; c < i; c++) known[i] -= panel[i * size + c] * known[c];
    own[i] = known[i] * panel[i * size + i];
  }
  for (int i = 0; i < length; i++) {
    Sides sum = x[below[i]];
    for (int c = 0; c < size; c++) sum -= panel[(size + i) * size + c] * known[c];
    x[below[i]] = sum;
  }
}

INLINE void backward(int size, int length, Indices below, Values panel, Sides *own, Sides *x) {
  Sides sum[PANEL];
  for (int c = 0; c < size; c++) sum[c] = own[c];
  for (int i = length - 1; i >= 0; i--) {
    const Sides known = *(volatile Sides *) (x + below[i]); /* a gather instruction is slower */
    for (int c = 0; c < size; c++) sum[c] -= panel[(size + i) * size + c] * known;
  }
  for (int i = size - 1; i >= 0; i--) {
    own[i] = sum[i];
    for (int c = 0; c < i; c++) sum[c] -= panel[i * size + c] * sum[i];
  }
}

/* With a constant size, the compiler keeps a panel's sums in registers. */
_Static_assert(PANEL == 4, "BY_SIZE needs a case for each size");
#define BY_SIZE(action) switch (sizes[p]) { \
  case 1: action(1, lengths[p], below, packed, x + heads[p], x); break; \
  case 2: action(2, lengths[p], below, packed, x + heads[p], x); break; \
  case 3: action(3, lengths[p], below, packed, x + heads[p], x); break; \
  default: action(4, lengths[p], below, packed, x + heads[p], x); }

/* Solve for `count` vectors of length n, which `work` holds side by side meanwhile. */
void solve(int n, int panels, Indices heads, Indices sizes, Indices lengths, Indices below,
           Values packed, Indices order, double *work, int count, const double *given, double *out) {
  for (int64_t j = 0; j < n; j++)
    for (int64_t s = 0; s < WIDTH; s++)
      work[j * WIDTH + s] = s < count ? given[s * n + order[j]] : 0;
  Sides *x = (Sides *) work;
  for (int p = 0; p < panels; p++) {
    BY_SIZE(forward)
    below += lengths[p], packed += (sizes[p] + lengths[p]) * sizes[p];
  }
  for (int p = panels - 1; p >= 0; p--) {
    below -= lengths[p], packed -= (sizes[p] + lengths[p]) * sizes[p];
    BY_SIZE(backward)
  }
  for (int64_t j = 0; j < n; j++)
    for (int64_t s = 0; s < WIDTH; s++)
      if (s < count) out[s * n + order[j]] = work[j * WIDTH + s];
}
