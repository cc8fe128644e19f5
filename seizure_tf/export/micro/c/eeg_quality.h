/* Part of eeg_detector.c: for each lead and second, whether it holds EEG. conditioning/quality.py explains the
 * tests. A fault starts when the last seconds pass a strict test, and lasts until they fail a looser one. */
#include <math.h>

#define FLAG(fault) (1u << (fault))
#define UNBOUNDED 1e30f

static float larger(float a, float b) { return a > b ? a : b; }
static float smaller(float a, float b) { return a < b ? a : b; }
static float ratio(float a, float b) { return b > 1e-15f ? a / b : UNBOUNDED; }

/* False if a sample is missing. Only the range then means anything. */
static bool measure(eeg_features *f, const float *x) {
  float low = UNBOUNDED, high = -UNBOUNDED, slow = 0.0f;
  bool is_whole = true;

  memset(f, 0, sizeof *f);
  for (int i = 0; i < EEG_WINDOW; i++) {
    if (!eeg_is_finite(x[i])) {
      is_whole = false;
      continue;
    }
    low = smaller(low, x[i]);
    high = larger(high, x[i]);
    if (is_whole) {
      const float step = i ? fabsf(x[i] - x[i - 1]) : 0.0f;

      f->power += x[i] * x[i] / EEG_WINDOW;
      f->size += fabsf(x[i]) / EEG_WINDOW;
      f->step_power += step * step / (EEG_WINDOW - 1);
      f->step_size += step / (EEG_WINDOW - 1);
      f->peak = larger(f->peak, step);
      slow = i % 8 ? slow + x[i] : x[i];
      if (i % 8 == 7) f->slow_power += slow * slow / EEG_WINDOW;
    }
  }
  f->range = high > low ? high - low : 0.0f;
  return is_whole;
}

/* The faults whose tests the seconds pass, as bits. `limit` is a row of eeg_limits. */
static unsigned passed_tests(const eeg_features *seconds, const float *limit) {
  eeg_features mean = {0, 0, 0, 0, 0, 0, 0}, most = mean;
  eeg_features least = {UNBOUNDED, 0, UNBOUNDED, 0, 0, UNBOUNDED, UNBOUNDED};

  /* `most` and `least` are over frames of 2 s. */
  for (const eeg_features *a = seconds, *b = a + 1; a < seconds + EEG_QUALITY_S; a += 2, b += 2) {
    const float power = a->power + b->power, step_power = a->step_power + b->step_power;
    const float peak = larger(a->peak, b->peak), range = larger(a->range, b->range);

    mean.power += power / EEG_QUALITY_S;
    mean.size += (a->size + b->size) / EEG_QUALITY_S;
    mean.step_power += step_power / EEG_QUALITY_S;
    mean.step_size += (a->step_size + b->step_size) / EEG_QUALITY_S;
    mean.slow_power += (a->slow_power + b->slow_power) / EEG_QUALITY_S;
    most.power = larger(most.power, power), least.power = smaller(least.power, power);
    most.step_power = larger(most.step_power, step_power);
    least.step_power = smaller(least.step_power, step_power);
    most.peak = larger(most.peak, peak), least.peak = smaller(least.peak, peak);
    most.range = larger(most.range, range), least.range = smaller(least.range, range);
  }
  if (mean.power <= 1e-15f) return 0;

  const float roughness = mean.step_power / mean.power, slowness = mean.slow_power / mean.power;
  const float fullness = mean.size * mean.size / mean.power;
  const float step_fullness = ratio(mean.step_size * mean.step_size, mean.step_power);
  const float drift = ratio(most.power, least.power), step_drift = ratio(most.step_power, least.step_power);
  const bool is_stereotyped = ratio(most.peak, least.peak) < limit[EEG_PEAK_DRIFT];
  const float rise_samples = ratio(most.range, most.peak);
  const bool noise =
      roughness > limit[EEG_NOISE_LEAST_ROUGHNESS] && roughness < limit[EEG_NOISE_MOST_ROUGHNESS] &&
      slowness > limit[EEG_NOISE_LEAST_SLOWNESS] && slowness < limit[EEG_NOISE_MOST_SLOWNESS] &&
      drift < limit[EEG_NOISE_DRIFT] && fullness > limit[EEG_NOISE_FULLNESS] &&
      mean.power < limit[EEG_NOISE_RMS_UV] * limit[EEG_NOISE_RMS_UV];
  const bool ecg = is_stereotyped && step_fullness < limit[EEG_ECG_STEP_FULLNESS] &&
                   fullness < limit[EEG_ECG_FULLNESS] && least.range > limit[EEG_ECG_RANGE_UV] &&
                   rise_samples < limit[EEG_RISE_SAMPLES];
  const bool overload = least.range > limit[EEG_OVERLOAD_RANGE_UV] ||
                        (fullness > limit[EEG_OVERLOAD_FULLNESS] &&
                         mean.power > limit[EEG_OVERLOAD_RMS_UV] * limit[EEG_OVERLOAD_RMS_UV]);
  const bool has_edges = is_stereotyped && step_fullness < limit[EEG_EDGE_STEP_FULLNESS] &&
                         roughness < limit[EEG_EDGE_ROUGHNESS] &&
                         (rise_samples < limit[EEG_RISE_SAMPLES] || fullness > limit[EEG_EDGE_FULLNESS]);
  const bool is_tone = fullness > limit[EEG_TONE_FULLNESS] && larger(drift, step_drift) < limit[EEG_TONE_DRIFT];
  const bool calibration = has_edges || is_tone || fullness > limit[EEG_SQUARE_FULLNESS];

  return noise * FLAG(EEG_NOISE) | ecg * FLAG(EEG_ECG) | overload * FLAG(EEG_OVERLOAD) |
         calibration * FLAG(EEG_CALIBRATION);
}

/* Take a lead's next second. The bit of EEG_FLAT starts with a swing to the clipping limit, and lasts while the
 * lead is flat. */
static void test_second(eeg_quality_check *check, const float *samples) {
  eeg_features *const newest = &check->seconds[EEG_QUALITY_S - 1];
  bool is_whole;

  for (eeg_features *f = check->seconds; f < newest; f++) f[0] = f[1];
  is_whole = measure(newest, samples);
  if (!is_whole) check->n_whole = 0;
  if (is_whole && check->n_whole < EEG_QUALITY_S) check->n_whole++;
  check->starts = check->n_whole == EEG_QUALITY_S ? passed_tests(check->seconds, eeg_limits[0]) : 0;
  check->lasts = check->n_whole == EEG_QUALITY_S ? passed_tests(check->seconds, eeg_limits[1]) : 0;
  if (!is_whole || newest->range < EEG_SMALLEST_RANGE_UV) check->lasts |= FLAG(EEG_FLAT);
  if (larger(newest[0].range, newest[-1].range) > EEG_SATURATING_RANGE_UV) check->starts |= FLAG(EEG_FLAT);
}

/* Muscle can look like noise and spikes like ECG for a moment, so these faults must wait. */
static void wait_for(eeg_quality_check *check, eeg_quality fault, uint8_t *run) {
  if (!(check->starts & FLAG(fault))) *run = 0;
  if (check->starts & FLAG(fault) && *run < EEG_PATIENCE_S) ++*run;
  if (*run < EEG_PATIENCE_S) check->starts &= ~FLAG(fault);
}

static eeg_quality worst_fault(const eeg_quality_check *check) {
  if (check->lasts & FLAG(EEG_FLAT)) return check->active & FLAG(EEG_FLAT) ? EEG_OVERLOAD : EEG_FLAT;
  if (check->active & FLAG(EEG_OVERLOAD)) return EEG_OVERLOAD;
  if (check->active & FLAG(EEG_CALIBRATION)) return EEG_CALIBRATION;
  if (check->active & FLAG(EEG_NOISE)) return EEG_NOISE;
  return check->active & FLAG(EEG_ECG) ? EEG_ECG : EEG_GOOD;
}

/* Count the seconds in which the signal is far smaller or larger than scalp EEG, in 65,536ths. */
static void check_gain(eeg_detector *d) {
  uint32_t n_good = 0, n_small = 0, n_large = 0;

  for (int i = 0; i < EEG_N_LEADS; i++) {
    const float power = d->leads[i].check.seconds[EEG_QUALITY_S - 1].power;

    if (d->quality[i] != EEG_GOOD) continue;
    n_good++;
    n_small += power < EEG_SMALL_UV * EEG_SMALL_UV;
    n_large += power > EEG_LARGE_UV * EEG_LARGE_UV;
  }
  if (!n_good) return;
  d->n_good_seconds++;
  d->small_seconds += (n_small << 16) / n_good;
  d->large_seconds += (n_large << 16) / n_good;

  const uint64_t most = d->n_good_seconds * (uint32_t)(EEG_MOSTLY * 65536);

  d->is_too_small = d->n_good_seconds >= EEG_SECONDS_TO_CALL_SMALL && d->small_seconds > most;
  d->is_too_large = d->n_good_seconds >= EEG_SECONDS_TO_CALL_LARGE && d->large_seconds > most;
}

static void check_quality(eeg_detector *d) {
  int n_noisy = 0, n_live = 0;

  for (int i = 0; i < EEG_N_LEADS; i++) {
    eeg_quality_check *check = &d->leads[i].check;

    test_second(check, d->leads[i].recent);
    n_noisy += (check->starts & FLAG(EEG_NOISE)) != 0;
    n_live += !(check->lasts & FLAG(EEG_FLAT));
  }
  for (int i = 0; i < EEG_N_LEADS; i++) {
    eeg_quality_check *check = &d->leads[i].check;

    wait_for(check, EEG_NOISE, &check->noise_run);
    wait_for(check, EEG_ECG, &check->ecg_run);
    /* Noise on most of three or more leads at once is the headbox, and needs no patience. */
    if (n_noisy >= 3 && 4 * n_noisy >= 3 * n_live) check->starts |= FLAG(EEG_NOISE);
    check->active = (check->active | check->starts) & check->lasts;
    d->quality[i] = worst_fault(check);
  }
  check_gain(d);
}
