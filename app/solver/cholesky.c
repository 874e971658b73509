/* The arithmetic of cholesky.py, which defines WIDTH, the number of right sides.

   Row k of L comes from a triangular solve with the rows before it. Its pattern is the union of
   the paths up the elimination tree from the entries in row k of the matrix.

   The solves use L in panels of four columns, with every row in which one of the four has an entry.
   With T its triangle on the diagonal and B those rows, a panel holds inv(T) and then B inv(T), so
   that nothing in it waits for a substitution. They are stored in the order in which a pass reads
   them, as 4 x 4 blocks by columns. Zeros fill the gaps. */

#include <stdint.h>

typedef int32_t *restrict Indices;
typedef int64_t *restrict Offsets;
typedef double *restrict Values;
typedef double Column __attribute__((vector_size(32), aligned(8)));
typedef Column Block[4];

/* The elimination tree, each column's entries below the diagonal of L, and each panel's rows below
   its first block. `lengths` and `latest` are zero on entry. */
void analyse(int n, Offsets starts, Indices columns, Indices parent, Offsets counts, Indices lengths,
             Indices seen, Indices latest) {
  for (int k = 0; k < n; k++) {
    parent[k] = -1, seen[k] = k, counts[k] = 0, latest[k / 4] = k;
    for (int64_t p = starts[k]; p < starts[k + 1]; p++)
      for (int j = columns[p]; j < k && seen[j] != k; j = parent[j]) {
        if (parent[j] < 0) parent[j] = k;
        counts[j]++, seen[j] = k;
        lengths[j / 4] += latest[j / 4] != k, latest[j / 4] = k;
      }
  }
}

/* Each column's place in an order that keeps every subtree together. `room` is zero on entry. */
void postorder(int n, Indices parent, Indices places, Indices room) {
  for (int j = 0; j < n; j++)
    if (parent[j] >= 0) room[parent[j]] += room[j] + 1;
  for (int j = n - 1, roots = n; j >= 0; j--) { /* `room` turns from a size into an end */
    int32_t *end = parent[j] < 0 ? &roots : room + parent[j];
    places[j] = *end - 1, *end = places[j] - room[j], room[j] = places[j];
  }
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

/* Copy the factor into panels, whose `blocks` do not count the first. */
void pack(int panels, Offsets first, Indices rows, Values lower, Indices blocks, Indices below,
          Block *block) {
  for (int p = 0; p < panels; below += 4 * blocks[p], block += 1 + blocks[p], p++) {
    const int64_t *ends = first + 4 * p + 1;
    int64_t next[4];
    for (int c = 0; c < 4; c++) (*block)[c] = (Column) {0}, (*block)[c][c] = 1;
    for (int c = 0; c < 4; c++) /* eliminate column c from the identity */
      for (next[c] = ends[c - 1]; next[c] < ends[c] && rows[next[c]] / 4 == p; next[c]++)
        for (int d = 0; d <= c; d++)
          (*block)[d][rows[next[c]] % 4] -= lower[next[c]] * (*block)[d][c];
    for (int i = 0; i < 4 * blocks[p]; i++) { /* merge the columns' rows */
      int row = INT32_MAX;
      for (int c = 0; c < 4; c++)
        if (next[c] < ends[c] && rows[next[c]] < row) row = rows[next[c]];
      for (int c = 0; c < 4; c++) {
        const int has = next[c] < ends[c] && rows[next[c]] == row;
        block[1 + i / 4][c][i % 4] = has ? lower[next[c]++] : 0;
      }
      below[i] = row < INT32_MAX ? row : below[i - 1]; /* any row will do for zeros */
    }
    for (Block *each = block + 1; each <= block + blocks[p]; each++) /* times inv(T) */
      for (int c = 0; c < 4; c++)
        for (int d = c + 1; d < 4; d++) (*each)[c] += (*each)[d] * (*block)[c][d];
  }
}

#define INLINE static inline __attribute__((always_inline))
#define FOUR(i) _Pragma("GCC unroll 4") for (int i = 0; i < 4; i++)

/* A vector register holds a column of a block if there is one right side, and else a row's sides.
   `multiply` makes a block's product. `accumulate` adds that of its transpose to four sums, which
   `total` then reads. */
#if WIDTH == 1
typedef double Sides;
typedef Column Sum;

INLINE void multiply(const Block block, const Sides *x, Sides *out) {
  *(Column *) out = (block[0] * x[0] + block[1] * x[1]) + (block[2] * x[2] + block[3] * x[3]);
}
INLINE void accumulate(const Block block, const Sides *x, Sum *sums) {
  FOUR(c) sums[c] += block[c] * (Column) {x[0], x[1], x[2], x[3]};
}
INLINE void total(const Sum *s, Sides *out) {
  const Column a = (Column) {s[0][0], s[1][0], s[0][2], s[1][2]}
                   + (Column) {s[0][1], s[1][1], s[0][3], s[1][3]};
  const Column b = (Column) {s[2][0], s[3][0], s[2][2], s[3][2]}
                   + (Column) {s[2][1], s[3][1], s[2][3], s[3][3]};
  *(Column *) out = (Column) {a[0], a[1], b[0], b[1]} + (Column) {a[2], a[3], b[2], b[3]};
}
#else
typedef double Sides __attribute__((vector_size(8 * WIDTH), aligned(8)));
typedef Sides Sum;

INLINE void multiply(const Block block, const Sides *x, Sides *out) {
  const double *a = (const double *) block;
  FOUR(r) out[r] = a[r] * x[0] + a[4 + r] * x[1] + a[8 + r] * x[2] + a[12 + r] * x[3];
}
INLINE void accumulate(const Block block, const Sides *x, Sum *sums) {
  FOUR(r) FOUR(c) sums[c] += ((const double *) block)[4 * c + r] * x[r];
}
INLINE void total(const Sum *sums, Sides *out) { FOUR(c) out[c] = sums[c]; }
#endif

/* The processor's own prefetching does not look far enough ahead. A bad address does no harm. */
enum { AHEAD = 24 };
INLINE void prefetch(const Block *block, intptr_t offset) {
  const intptr_t address = (intptr_t) block + offset * (intptr_t) sizeof(Block);
  __builtin_prefetch((void *) address), __builtin_prefetch((void *) (address + sizeof(Block) / 2));
}

/* Solve for `count` vectors of length n, which `x` holds side by side meanwhile. */
void solve(int n, int panels, Indices blocks, Indices below, const Block *block,
           Values inverse_pivots, Indices order, Sides *x, int count, const double *given,
           double *out) {
  double *work = (double *) x;
  for (int64_t j = 0; j < n; j++)
    for (int64_t s = 0; s < WIDTH; s++)
      work[j * WIDTH + s] = s < count ? given[s * n + order[j]] : 0;
  for (int j = n; j < 4 * panels; j++) x[j] = (Sides) {0};
  for (int p = 0; p < panels; p++) {
    Sides known[4], product[4];
    FOUR(r) known[r] = x[4 * p + r];
    prefetch(block, AHEAD), multiply(*block++, known, product);
    FOUR(r) x[4 * p + r] = product[r] * inverse_pivots[4 * p + r];
    for (int i = 0; i < blocks[p]; i++) {
      prefetch(block, AHEAD), multiply(*block++, known, product);
      FOUR(r) x[*below++] -= product[r];
    }
  }
  for (int p = panels - 1; p >= 0; p--) {
    Sides known[4];
    Sum sums[4] = {0};
    for (int i = 0; i < blocks[p]; i++) {
      below -= 4;
      FOUR(r) known[r] = -x[below[r]];
      prefetch(block, -AHEAD), accumulate(*--block, known, sums);
    }
    prefetch(block, -AHEAD), accumulate(*--block, x + 4 * p, sums);
    total(sums, x + 4 * p);
  }
  for (int64_t j = 0; j < n; j++)
    for (int64_t s = 0; s < WIDTH; s++)
      if (s < count) out[s * n + order[j]] = work[j * WIDTH + s];
}
