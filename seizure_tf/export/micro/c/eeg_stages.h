/* What the detector's source files call in one another. Firmware includes eeg_detector.h instead. */
#ifndef EEG_STAGES_H
#define EEG_STAGES_H

#include "eeg_detector.h"

#ifdef __cplusplus
extern "C" {
#endif

/* eeg_signal.c */
void eeg_take_input(eeg_detector *d, const float *row);
bool eeg_next_output(eeg_detector *d, float *conditioned);
void eeg_follow_background(eeg_detector *d, const float *conditioned);

/* eeg_events.c */
void eeg_decide(eeg_detector *d, uint32_t n_samples, const float *probabilities, bool has_baseline);
void eeg_lose_signal(eeg_detector *d);
void eeg_end_events(eeg_detector *d);

#ifdef __cplusplus
}
#endif

#endif
