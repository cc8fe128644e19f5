/* The network's kernels, in float and int8. Only eeg_network.c includes them, and only those that it calls
 * take any flash.
 *
 * A tensor is a pointer and a step for each axis. So a slice, a transposition or a broadcast copies nothing,
 * and a sum or a maximum over an axis is the same kernel with an output step of 0.
 */
#ifndef EEG_OPS_H
#define EEG_OPS_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Four nested loops: their sizes, and how many elements the output and the two inputs move in each. */
typedef struct {
  int32_t size[4];
  int32_t step[3][4];
} eeg_walk;

/* The zero points of int8 tensors, and the scales from the inputs' units to the output's. */
typedef struct {
  int32_t a_zero, b_zero, out_zero;
  float a_scale, b_scale;
  float low, high; /* the output's limits, less its zero point */
} eeg_rescale;

/* A convolution, a dense layer or a matrix product: at each position, a patch times each filter. */
typedef struct {
  const eeg_walk *positions; /* over the output, the input, and the number of the first filter */
  const eeg_walk *patch;     /* gathers a patch into scratch memory; null if it lies in one piece */
  int32_t n_filters, depth;  /* the filters at one position, and the values in each */
} eeg_layer;

static inline int eeg_find_row(const eeg_walk *w, int32_t row, int32_t *at) {
  const int32_t outer = row / w->size[2], first = outer / w->size[1];

  for (int k = 0; k < 3; k++) {
    at[k] = first * w->step[k][0] + outer % w->size[1] * w->step[k][1] + row % w->size[2] * w->step[k][2];
  }
  return first < w->size[0];
}

/* Runs a statement for each element, with `o`, `i` and `j` its place in the output and the two inputs. */
#define EEG_FOR_EACH(w)                                                                     \
  for (int32_t row = 0, at[3]; eeg_find_row(w, row, at); row++)                             \
    for (int32_t n = (w)->size[3], o = at[0], i = at[1], j = at[2], o_step = (w)->step[0][3], \
                 i_step = (w)->step[1][3], j_step = (w)->step[2][3];                        \
         n; n--, o += o_step, i += i_step, j += j_step, (void)j)

#define EEG_UNARY(name, type, value)                                     \
  static inline void name(const eeg_walk *w, type *out, const type *in) { \
    EEG_FOR_EACH(w) {                                                    \
      const type a = in[i];                                              \
      out[o] = (type)(value);                                            \
    }                                                                    \
  }

#define EEG_BINARY(name, type, value)                                                          \
  static inline void name(const eeg_walk *w, type *out, const type *left, const type *right) { \
    EEG_FOR_EACH(w) {                                                                          \
      const type a = left[i], b = right[j];                                                    \
      out[o] = (type)(value);                                                                  \
    }                                                                                          \
  }

EEG_UNARY(eeg_copy, float, a)
EEG_UNARY(eeg_abs, float, fabsf(a))
EEG_UNARY(eeg_exp, float, expf(a))
EEG_UNARY(eeg_log, float, logf(a))
EEG_UNARY(eeg_sqrt, float, sqrtf(a))
EEG_UNARY(eeg_rsqrt, float, 1.0f / sqrtf(a))
EEG_UNARY(eeg_tanh, float, tanhf(a))
EEG_UNARY(eeg_logistic, float, 1.0f / (1.0f + expf(a < -80.0f ? 80.0f : -a)))
EEG_UNARY(eeg_elu, float, a < 0.0f ? expm1f(a) : a)
EEG_UNARY(eeg_hard_swish, float, a < -3.0f ? 0.0f : a > 3.0f ? a : a * (a + 3.0f) / 6.0f)
EEG_UNARY(eeg_gelu, float, 0.5f * a * (1.0f + erff(0.70710678f * a)))
EEG_UNARY(eeg_gelu_tanh, float, 0.5f * a * (1.0f + tanhf(0.79788456f * (a + 0.044715f * a * a * a))))
EEG_BINARY(eeg_add, float, a + b)
EEG_BINARY(eeg_sub, float, a - b)
EEG_BINARY(eeg_mul, float, a * b)
EEG_BINARY(eeg_div, float, a / b)
EEG_BINARY(eeg_pow, float, powf(a, b))
EEG_BINARY(eeg_maximum, float, a < b ? b : a)
EEG_BINARY(eeg_minimum, float, a > b ? b : a)
EEG_BINARY(eeg_prelu, float, a < 0.0f ? a * b : a)
EEG_UNARY(eeg_copy_int8, int8_t, a)
EEG_BINARY(eeg_maximum_int8, int8_t, a < b ? b : a)

/* Rounds half to even, as LiteRT does: adding 1.5 * 2^23 leaves the integer in the float's low bits. */
static inline int8_t eeg_to_int8(float value, const eeg_rescale *r) {
  union {
    float value;
    int32_t bits;
  } sum;

  value = value > r->low ? value : r->low;
  sum.value = (value < r->high ? value : r->high) + 12582912.0f;
  return (int8_t)(sum.bits - 0x4b400000 + r->out_zero);
}

static inline void eeg_quantize(const eeg_walk *w, int8_t *out, const float *a, const eeg_rescale *r) {
  EEG_FOR_EACH(w) out[o] = eeg_to_int8(a[i] * r->a_scale, r);
}

static inline void eeg_dequantize(const eeg_walk *w, float *out, const int8_t *a, const eeg_rescale *r) {
  EEG_FOR_EACH(w) out[o] = (float)(a[i] - r->a_zero) * r->a_scale;
}

/* A function of one int8 value is a table of its 256 results. */
static inline void eeg_look_up(const eeg_walk *w, int8_t *out, const int8_t *a, const int8_t *table) {
  EEG_FOR_EACH(w) out[o] = table[a[i] + 128];
}

static inline void eeg_sum_int8(const eeg_walk *w, float *out, const int8_t *a) {
  EEG_FOR_EACH(w) out[o] += (float)a[i];
}

static inline void eeg_add_int8(const eeg_walk *w, int8_t *out, const int8_t *a, const int8_t *b,
                                const eeg_rescale *r) {
  EEG_FOR_EACH(w) {
    out[o] = eeg_to_int8((float)(a[i] - r->a_zero) * r->a_scale + (float)(b[j] - r->b_zero) * r->b_scale, r);
  }
}

static inline void eeg_mul_int8(const eeg_walk *w, int8_t *out, const int8_t *a, const int8_t *b,
                                const eeg_rescale *r) {
  EEG_FOR_EACH(w) out[o] = eeg_to_int8((float)((a[i] - r->a_zero) * (b[j] - r->b_zero)) * r->a_scale, r);
}

/* Each product takes four filters at a time, so that a value of the patch is loaded once for all four. */

static inline void eeg_dot4(float *sums, const float *x, const float *w, int32_t depth) {
  const float *w1 = w + depth, *w2 = w1 + depth, *w3 = w2 + depth, *const end = x + depth;
  float s0 = 0.0f, s1 = 0.0f, s2 = 0.0f, s3 = 0.0f;

  do {
    const float value = *x++;

    s0 += value * *w++;
    s1 += value * *w1++;
    s2 += value * *w2++;
    s3 += value * *w3++;
  } while (x != end);
  sums[0] = s0, sums[1] = s1, sums[2] = s2, sums[3] = s3;
}

/* `bias` may be null. */
static inline void eeg_filter(const eeg_layer *layer, float *out, const float *in, const float *weights,
                              const float *bias, float *scratch) {
  const int32_t depth = layer->depth, n_filters = layer->n_filters;

  EEG_FOR_EACH(layer->positions) {
    const float *x = layer->patch ? scratch : &in[i];

    if (layer->patch) eeg_copy(layer->patch, scratch, &in[i]);
    for (int32_t f = 0; f < n_filters;) {
      const float *w = &weights[(j + f) * depth];

      if (f + 4 <= n_filters) {
        eeg_dot4(&out[o + f], x, w, depth);
        f += 4;
      } else {
        float sum = 0.0f;

        for (int32_t k = 0; k < depth; k++) sum += x[k] * w[k];
        out[o + f++] = sum;
      }
    }
    for (int32_t f = 0; bias && f < n_filters; f++) out[o + f] += bias[j + f];
  }
}

static inline float eeg_from_half(uint32_t half) {
  union {
    uint32_t bits;
    float value;
  } number;

  if (!(half & 0x7c00)) return (float)(half & 0x3ff) * (half & 0x8000 ? -5.9604645e-8f : 5.9604645e-8f);
  number.bits = (half & 0x8000) << 16 | (((half & 0x7fff) << 13) + (112u << 23));
  return number.value;
}

/* The same for weights that are stored as float16. */
static inline void eeg_filter_half(const eeg_layer *layer, float *out, const float *in, const uint16_t *weights,
                                   const float *bias, float *scratch) {
  EEG_FOR_EACH(layer->positions) {
    const float *const x = layer->patch ? scratch : &in[i], *const end = x + layer->depth;
    const uint16_t *w = &weights[j * layer->depth];

    if (layer->patch) eeg_copy(layer->patch, scratch, &in[i]);
    for (int32_t f = 0; f < layer->n_filters; f++) {
      float sum = 0.0f;

      for (const float *value = x; value != end; value++) sum += *value * eeg_from_half(*w++);
      out[o + f] = bias ? sum + bias[j + f] : sum;
    }
  }
}

/* Arm's DSP extension (Cortex-M4, M7, M33, M55) does two 16-bit multiply-adds in one instruction. The sums are
 * exact integers, so the portable loop gives the same bits. EEG_NO_DSP chooses that loop. */
#if defined(__ARM_FEATURE_SIMD32) && defined(__ARM_FEATURE_UNALIGNED) && defined(__GNUC__) && \
    !defined(EEG_NO_DSP)
#define EEG_USES_DSP
typedef uint32_t __attribute__((may_alias, aligned(1))) eeg_four_int8;

#define EEG_WIDEN(even, odd, values)                                \
  __asm__("sxtb16 %0, %2\n\tsxtb16 %1, %2, ror #8" : "=&r"(even), "=r"(odd) \
          : "r"(*(const eeg_four_int8 *)(values)))

#define EEG_ADD_FOUR(sum, weights)                                                 \
  do {                                                                             \
    uint32_t w_even, w_odd;                                                        \
    EEG_WIDEN(w_even, w_odd, weights);                                             \
    __asm__("smlad %0, %1, %2, %0" : "+r"(sum) : "r"(x_even), "r"(w_even));        \
    __asm__("smlad %0, %1, %2, %0" : "+r"(sum) : "r"(x_odd), "r"(w_odd));          \
  } while (0)
#endif

#ifdef __GNUC__
__attribute__((noinline, unused)) /* inlined, the loop would run out of registers */
#endif
static void eeg_dot4_int8(int32_t *sums, const int8_t *x, const int8_t *w, int32_t depth) {
  const int8_t *w2 = w + 2 * depth, *const end = x + depth;
  int32_t s0 = 0, s1 = 0, s2 = 0, s3 = 0;

#ifdef EEG_USES_DSP
  if (depth >= 4) {
    const int8_t *const last = end - depth % 4;

    do {
      uint32_t x_even, x_odd;

      EEG_WIDEN(x_even, x_odd, x);
      EEG_ADD_FOUR(s1, w + depth);
      EEG_ADD_FOUR(s0, w);
      EEG_ADD_FOUR(s3, w2 + depth);
      EEG_ADD_FOUR(s2, w2);
      x += 4, w += 4, w2 += 4;
    } while (x != last);
  }
#endif
  for (; x != end; x++, w++, w2++) {
    s0 += *x * w[0];
    s1 += *x * w[depth];
    s2 += *x * w2[0];
    s3 += *x * w2[depth];
  }
  sums[0] = s0, sums[1] = s1, sums[2] = s2, sums[3] = s3;
}

/* The input's zero point is already in `bias`. Each filter has its own scale to the output's units. */
static inline void eeg_filter_int8(const eeg_layer *layer, int8_t *out, const int8_t *in, const int8_t *weights,
                                   const int32_t *bias, const float *scales, const eeg_rescale *r,
                                   int8_t *scratch) {
  const int32_t depth = layer->depth, n_filters = layer->n_filters;

  EEG_FOR_EACH(layer->positions) {
    const int8_t *x = layer->patch ? scratch : &in[i];

    if (layer->patch) eeg_copy_int8(layer->patch, scratch, &in[i]);
    for (int32_t f = 0; f < n_filters;) {
      const int8_t *w = &weights[(j + f) * depth];
      const int count = f + 4 <= n_filters ? 4 : 1;
      int32_t sums[4];

      if (count == 4) {
        eeg_dot4_int8(sums, x, w, depth);
      } else {
        sums[0] = 0;
        for (int32_t k = 0; k < depth; k++) sums[0] += x[k] * w[k];
      }
      for (int k = 0; k < count; k++, f++) {
        out[o + f] = eeg_to_int8((float)(sums[k] + bias[j + f]) * scales[j + f], r);
      }
    }
  }
}

/* For the self-test. The items are of 1, 2 or 4 bytes. */
static inline uint32_t eeg_checksum(uint32_t sum, const void *items, size_t n_items, size_t item_size) {
  const unsigned char *item = (const unsigned char *)items;

  for (; n_items; n_items--, item += item_size) {
    uint32_t bits = *item;

    if (item_size == 2) bits = *(const uint16_t *)(const void *)item;
    if (item_size == 4) memcpy(&bits, item, sizeof bits);
    sum = sum * 31 + bits;
  }
  return sum;
}

#endif
